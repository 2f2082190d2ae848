import type { NodeId } from '../../../core/adapters.js';
import type { Message, Status } from '../../messages.js';
import type { PeerFeed } from '../changes/peer-feed.js';

/** Makes any lifetime that is sent before the peer's uptime is known run out at once. */
const UNKNOWN_OFFSET_MS = -1e15;

/** What a node knows of one node, which may be itself. */
export class Peer {
  readonly id: NodeId;
  /** The live route, on which entries with this peer's tokens are served. `Routes` sets it. */
  route = 0;
  /** This node's lease from the peer, which `Leases` keeps up to date. */
  lease: { readonly until: number } = { until: Number.NEGATIVE_INFINITY };

  // These describe the present session, and start afresh with the next.
  /** The view that the peer has, and the last one in which it has settled. */
  view: string | undefined;
  settledView: string | undefined;
  /** False for a client, and for a process that waits for an earlier one with its id to leave the view. */
  member = false;
  /** The version of the protocol that the peer speaks. */
  protocol = 1;
  /** The last view, and the last settled view, that this node announced to the peer. */
  toldView: string | undefined;
  toldSettledView: string | undefined;
  /** Only on a node with a change feed. */
  feed: PeerFeed | undefined;
  status: Status | undefined;
  statusAt = 0;
  /**
   * The peer's uptime less this node's, as of its last status. Delay makes this too low, never too high, so an expiry
   * converted with it can only come early, however long the copy then takes to arrive.
   */
  uptimeOffsetMs = UNKNOWN_OFFSET_MS;
  /** The peer's last fence epoch, and how many fences this node has made under it. */
  fenceEpoch = 0;
  fencesUsed = 0;

  /** Copies are being claimed at the peer, which is their new owner. Requests wait, so as not to overtake the claims. */
  claiming: 'unsent' | 'sent' | undefined;
  /** Whether requests could be sent when that was last worked out. */
  wasReady = false;
  /** When the peer last showed, while ready, that it is alive. */
  heardAt = Number.NEGATIVE_INFINITY;
  /** The start of the present wait for the peer to become ready, if there is one. */
  awaitedSince: number | undefined;
  /** When the latest session with the peer began. */
  connectedAt = Number.NEGATIVE_INFINITY;
  /** When the peer last came into this node's view. */
  listedAt = Number.NEGATIVE_INFINITY;
  /** The peer said goodbye, and has not come back. */
  departed = false;

  /** When the peer was last sent this node's status: the step, the time, and `Entries.changes`. */
  toldInStep = -1;
  toldAt = Number.NEGATIVE_INFINITY;
  toldChanges = 0;
  /** Tokens given up in this step, which go in one message. */
  dropped: { cause: Message<'dropped'>['cause']; keys: string[] } | undefined;

  constructor(id: NodeId) {
    this.id = id;
  }

  /** The peer owned nothing until now, so no wait for it can have begun earlier. */
  onListed(now: number): void {
    this.listedAt = now;
    this.awaitedSince = undefined;
  }

  endSession(): void {
    this.toldView = undefined;
    this.toldSettledView = undefined;
    this.view = undefined;
    this.member = false;
    this.protocol = 1;
    this.settledView = undefined;
    this.feed = undefined;
    this.status = undefined;
    this.toldAt = Number.NEGATIVE_INFINITY;
    this.uptimeOffsetMs = UNKNOWN_OFFSET_MS;
    // Unsent claims are for copies that still wait on their old owner, and will be sent in the next session.
    if (this.claiming === 'sent') this.claiming = undefined;
    this.wasReady = false;
    this.dropped = undefined;
  }

  /** The weighted idleness of what it would evict to take an entry: the right-hand side of the paper's formula (2). */
  idleness(now: number): number {
    if (!this.status || this.status.room < 0) return -1;
    // Free memory beats any entry, and more of it beats less.
    if (this.status.room > 0) return Number.MAX_SAFE_INTEGER * (1 + this.status.room);
    // An entry of great weight is soon gone. Ageing it at that weight would draw masters to room that is not there.
    const { idleMs, weight } = this.status;
    return idleMs * weight + (now - this.statusAt) * Math.min(1, weight);
  }
}
