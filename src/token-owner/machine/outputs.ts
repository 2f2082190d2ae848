import type { NodeId } from '../../core/adapters.js';
import type { CallResult, LinkOutput } from '../../core/outputs.js';
import type { TokenOwnerMessage } from '../messages.js';
import type { CacheItem } from './inputs.js';

/** The write token, lent to the application: what a `borrow` resolves to. */
export interface BorrowedToken<V> {
  readonly id: number;
  readonly fence: bigint;
  readonly current: Pick<CacheItem<V>, 'value' | 'tags' | 'expiresAt'> | undefined;
}

/** What a `locate` resolves to. */
export interface KeyLocation {
  /** Undefined before the node knows of any member. */
  readonly owner: NodeId | undefined;
  /** Why a read on this node would hit or miss. */
  readonly local: 'fresh' | 'absent' | 'expired' | 'no-lease' | 'loading' | 'writing';
  /** The nodes with a token, the master first. Undefined if the owner is unreachable. */
  readonly holders: readonly NodeId[] | undefined;
}

/** What each command resolves to. */
export interface TokenOwnerResults<V> {
  /** Undefined for a miss, and for a cached "not found". */
  read: V | undefined;
  'read-entry': Pick<CacheItem<V>, 'value' | 'tags' | 'expiresAt'>;
  put: undefined;
  borrow: BorrowedToken<V>;
  commit: undefined;
  purge: undefined;
  watch: undefined;
  locate: KeyLocation;
  /** Whether any work is left. */
  'hand-on': boolean;
  'await-settled': undefined;
}

/** What the machine asks of the application. */
export type TokenOwnerEffect<Job> =
  /**
   * Load the key from its source, and answer with `loaded` or `load-failed`. `call` is the read whose `job` it is. `uncached`
   * says that the node has stopped waiting for the fleet, and will not keep the result.
   */
  | {
      readonly type: 'load';
      readonly load: number;
      readonly key: string;
      readonly job: Job;
      readonly call: number;
      readonly uncached?: boolean;
    }
  /** Every caller of the key's load has given up. If it has not begun, it may as well fail at once. */
  | { readonly type: 'load-unwanted'; readonly key: string }
  /** Another node waits for the key's load. It is repeated for as long as that lasts. */
  | { readonly type: 'load-wanted'; readonly key: string }
  /** Someone waits for a borrowed token. */
  | { readonly type: 'token-wanted'; readonly token: number }
  /** A borrowed token is no longer this node's, so the work under it must stop. */
  | { readonly type: 'token-lost'; readonly token: number; readonly error: unknown }
  /** A watched key may have changed. */
  | { readonly type: 'changed'; readonly key: string }
  /** A peer has a different view, so the engine probably has a newer one. */
  | { readonly type: 'view-doubted' }
  /** A peer was given another fixed list of members. */
  | { readonly type: 'peers-differ'; readonly peer: NodeId };

/** Everything that a `TokenOwner` gives. */
export type TokenOwnerOutput<Job = unknown, V = unknown> =
  TokenOwnerEffect<Job> | LinkOutput<TokenOwnerMessage> | CallResult<TokenOwnerResults<V>>;

/** One node's counters, since it started. */
export interface CacheCounters {
  /** Reads answered from this node's memory. */
  localHits: number;
  /** Reads answered from another node's. */
  peerHits: number;
  /** Loads that this node started. */
  loads: number;
  /** Reads that waited for a load that another read on this node had started. */
  sharedLoads: number;
  /** Reads that found nothing and had no loader. */
  misses: number;
  /** Reads answered with an expired value, under `staleWhileRevalidateMs` or `staleIfErrorMs`. */
  expiredHits: number;
  /** Tokens that this node took back as their owner. */
  revocations: number;
  /** Masters that this node, as their owner, moved to a node with more room. */
  forwards: number;
  evictions: number;
  /** Reads that went to their loader without the fleet, so that the result was not kept. */
  uncachedReads: number;
  /** Writes and purges that the fleet let through, and how long they waited for it in all. */
  writes: number;
  writeWaitMs: number;
  /** Writes and purges that rejected because the fleet could not be reached. */
  failedWrites: number;
}

/** Whether a node is caching, and if not, why. */
export interface CacheCondition {
  /** `degraded`: some members are silent, so their keys are not cached. `uncached`: no key is. */
  readonly state: 'starting' | 'caching' | 'degraded' | 'uncached' | 'closed';
  readonly reason?: string;
}

export interface PeerHealth {
  readonly id: NodeId;
  /** `connecting` turns to `silent` after a quarter of a lease. Reads then stop waiting for the peer. */
  readonly state: 'ready' | 'connecting' | 'silent';
  /** How much longer copies of its keys may be served without hearing from it. */
  readonly leaseLeftMs: number;
}
