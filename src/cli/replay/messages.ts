/** What the command tells one of its node processes. A node is given one order at a time. */
export type Order =
  | { type: 'listen'; secret: string }
  /** `readOnly`: the source never changes, so a node can load without asking the command. */
  | { type: 'join'; peers: string[]; maxEntries: number; readOnly: boolean }
  /** To be read one after another. */
  | { type: 'read'; keys: string[] }
  | { type: 'invalidate'; key: string }
  /** The source's answer to a `load`. */
  | { type: 'loaded'; value: string };

/** Where a read found its value. */
export type Outcome = 'localHits' | 'peerHits' | 'loads';

export interface Served {
  value: string | undefined;
  outcome: Outcome;
  elapsedMs: number;
}

export type Answer = { type: 'listening'; id: string } | { type: 'done' } | { type: 'served'; reads: Served[] };

export type Report = Answer | { type: 'load'; key: string } | { type: 'failed'; reason: string };
