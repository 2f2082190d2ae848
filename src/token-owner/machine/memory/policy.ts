/**
 * What to keep. Entries wait in queues, and the one evicted is the head whose idleness, times its queue's weight, is
 * greatest. The paper's priority LRU is the case of two queues.
 */
export interface Policy {
  /** At most 8. */
  readonly queues: number;
  /** More uses must never lead to a queue of greater weight. */
  queueOf(master: boolean, uses: number): number;
  weightOf(queue: number): number;
  /** Whether an owner keeps a copy of what others read. */
  readonly ownerKeepsCopy: boolean;
  /**
   * Whether a master stays at its key's owner once it gets there, unless another node is clearly idler. A read of it then
   * takes two messages, in place of four.
   */
  readonly mastersRestAtOwner: boolean;
  /** Whether every step's messages carry this node's status, as in the paper, or only those after it has changed enough. */
  readonly alwaysSendsStatus: boolean;
  /** Where an evicted master goes: nowhere, once to any node, or to the node with the least worth keeping. */
  readonly forwarding: 'never' | 'once-at-random' | 'to-idlest';
  /** A master is forwarded only to displace something this many times as idle. */
  readonly forwardingMargin: number;

  /** This node, which keeps `entries` entries, evicted a non-master. */
  duplicateEvicted?(key: string, entries: number): void;
  /** This node asks the fleet for a key. */
  missedLocally?(key: string): void;
  /** The fleet evicted its last copy of a key that this node owns. */
  lastCopyEvicted?(key: string, entries: number): void;
  /**
   * A key that this node owns must be loaded. Says how many `uses` the new entry starts with, and whether it was missed
   * `narrowly`: a little more room for last copies would have kept it. `shared` says that several nodes are likely to read it.
   */
  missedEverywhere?(key: string): { uses: number; narrowly: boolean; shared: boolean };
  /** A key that this node owns, and that several nodes held, is being deleted or invalidated. */
  sharedKeyRemoved?(key: string): void;
  /** This node has to load a key that its owner says was missed narrowly. */
  missedNarrowly?(): void;
}
