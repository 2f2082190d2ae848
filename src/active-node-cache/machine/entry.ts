import type { NodeId } from '../../core/adapters.js';
import type { Route } from './route.js';

/** A reply that would do for any reader of its key. */
export interface Reusable {
  readonly body: Uint8Array;
  /** When the server gave it, by this node's clock. */
  readonly bornAt: number;
  readonly lifetimeMs: number;
  readonly stamp: number;
  readonly strict: boolean;
}

export interface Entry extends Reusable {
  body: Uint8Array;
  readonly route: Route;
  readonly key: string;
  readonly paths: readonly string[];
  readonly bytes: number;
  hits: number;
  /** The neighbours that it spread to. */
  readonly holders: Set<NodeId>;
  /** Until when it may be in use below a holder whose session has ended, where no invalidation reaches. */
  strandedUntil: number;
}
