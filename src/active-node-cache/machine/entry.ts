import type { NodeId } from '../../core/peer.js';
import type { Route } from './route.js';

/** A reply that would do for any reader of its key. `lifetimeMs`, `stamp` and `strict` are as in a `reply` message. */
export interface ReusableReply {
  readonly body: Uint8Array;
  /** When the server gave the reply, by this node's clock. */
  readonly bornAt: number;
  readonly lifetimeMs: number;
  readonly stamp: number;
  readonly strict: boolean;
}

/**
 * A reply in this node's cache. It is _live_ while it may answer reads. Once dropped, it loses its body, and is _being
 * recalled_ for as long as a strict update would have to wait for its copies downstream.
 */
export interface Entry extends ReusableReply {
  body: Uint8Array;
  readonly route: Route;
  readonly key: string;
  /** The keys whose change invalidates the entry: its own, and at the server's node those that it depends on. */
  readonly paths: readonly string[];
  readonly bytes: number;
  hits: number;
  /** The downstream neighbours that were allowed to keep a copy. */
  readonly holders: Set<NodeId>;
  /**
   * A copy is _stranded_ when the session with its holder ends, since no invalidation can reach it any more.
   * This is when the last lease that covers such a copy ends.
   */
  strandedUntil: number;
}
