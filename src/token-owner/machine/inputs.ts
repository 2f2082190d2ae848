import type { NodeId } from '../../core/adapters.js';
import type { CancelInput, LinkInput } from '../../core/inputs.js';
import type { CallOutput, LinkOutput } from '../../core/outputs.js';

/** What one `TokenOwner` sends another. Pass it on as it is: its shape may change between releases. */
export interface TokenOwnerMessage {
  readonly type: string;
}

export type PolicyName = 'adaptive' | 'priority-lru' | 'global-lru' | 'n-chance' | 'local-lru';

/** Turns values into bytes and back. Both must be pure. */
export interface Codec<V> {
  encode(value: V): Uint8Array;
  decode(bytes: Uint8Array): V;
}

export interface TokenOwnerSettings<V> {
  id: NodeId;
  /** A fixed list of members. Without one, the machine waits for `view` inputs. */
  peers?: readonly NodeId[];
  leaseMs?: number;
  timeoutMs?: number;
  maxEntries?: number;
  maxBytes?: number;
  policy?: PolicyName;
  /** The paper's W: how many times the idleness of a non-master counts under `priority-lru`. Default 20. */
  priorityWeight?: number;
  /** Default: plain data. */
  codec?: Codec<V>;
  valueVersion?: string;
  refreshAheadMs?: number;
  staleWhileRevalidateMs?: number;
  staleIfErrorMs?: number;
  /** For the choices that `n-chance` makes at random. */
  seed?: number;
}

/** Who is in the fleet, as a membership engine says. */
export interface FleetView {
  /** Changes when the engine loses its record. Numbers of different epochs cannot be compared. */
  readonly epoch: string;
  /** Grows by one for each member that joins or leaves. */
  readonly number: number;
  readonly members: readonly { readonly id: NodeId; readonly incarnation: string }[];
  /** Whether the member under this node's id, if there is one, is this very node. */
  readonly joined: boolean;
  /** Whether every view of an earlier epoch is known to have run out. */
  readonly trusted: boolean;
  /** On this node's clock. */
  readonly validUntil: number;
}

/** A value to keep. */
export interface CacheItem<V> {
  /** Undefined is a cached "not found". */
  readonly value: V | undefined;
  /** The size of the encoded value. Default 0. */
  readonly bytes?: number;
  readonly ttlMs?: number;
  readonly tags?: readonly string[];
}

/** The write token, lent to the application: what a `borrow` resolves to. */
export interface BorrowedToken<V> {
  readonly id: number;
  readonly fence: bigint;
  readonly current: Pick<CacheItem<V>, 'value' | 'tags'> | undefined;
}

/** What a `locate` resolves to. */
export interface KeyLocation {
  /** Undefined before the node knows of any member. */
  readonly owner: NodeId | undefined;
  /** Why a read on this node would hit or miss. */
  readonly local: 'fresh' | 'absent' | 'expired' | 'no-lease' | 'loading' | 'writing';
  /** The nodes with a token, the master first. Undefined if the owner is out of reach. */
  readonly holders: readonly NodeId[] | undefined;
}

/** What the application asks. `Job` is whatever it uses to remember how to load a key: the machine only hands it back. */
export type TokenOwnerCommand<V, Job> =
  /** Must come first. Fences start from `wallTime`. */
  | { readonly type: 'start'; readonly wallTime: number }
  | { readonly type: 'view'; readonly view: FleetView }
  | {
      readonly type: 'read';
      readonly call: number;
      readonly key: string;
      readonly job?: Job;
      readonly tags?: readonly string[];
    }
  /** Ends a `load`. Without `item`, there was nothing to keep. */
  | { readonly type: 'loaded'; readonly load: number; readonly item?: CacheItem<V> }
  | { readonly type: 'load-failed'; readonly load: number; readonly error: unknown; readonly timedOut?: boolean }
  /** Replaces every copy, or without `item` removes them. Without `call`, it is retried for as long as it takes. */
  | { readonly type: 'put'; readonly call?: number; readonly key: string; readonly item?: CacheItem<V> }
  /** Asks for the write token, to keep it until `commit` or `give-back`. */
  | {
      readonly type: 'borrow';
      readonly call: number;
      readonly key: string;
      readonly purpose: 'update' | 'write' | 'lock';
      readonly tags?: readonly string[];
    }
  /** A `put` under a borrowed token, which it gives back unless `keep` is set. Rejects if the token was lost. */
  | {
      readonly type: 'commit';
      readonly call: number;
      readonly token: number;
      readonly item?: CacheItem<V>;
      readonly keep?: boolean;
    }
  /** With `drop`, this node's copy goes too. */
  | { readonly type: 'give-back'; readonly token: number; readonly drop?: boolean }
  /** Removes every entry with the tag, or without one every entry, in the whole fleet. */
  | { readonly type: 'purge'; readonly call: number; readonly tag?: string }
  /** Resolves once every later change of the key will give a `changed`. Each needs one `unwatch`, even if it rejects. */
  | { readonly type: 'watch'; readonly call: number; readonly key: string }
  | { readonly type: 'unwatch'; readonly key: string }
  | { readonly type: 'locate'; readonly call: number; readonly key: string }
  /** The first step of closing: from now on the node serves no copy and takes none. */
  | { readonly type: 'stop-caching' }
  /** Passes a page of entries on to other nodes. Resolves to whether any work is left. */
  | { readonly type: 'hand-on'; readonly call: number }
  /** Resolves once every member has settled in the present view, or after a lease. */
  | { readonly type: 'await-settled'; readonly call: number };

/** What the machine asks of the application. */
export type TokenOwnerEffect<Job> =
  | { readonly type: 'load'; readonly load: number; readonly key: string; readonly job: Job }
  /** Every caller of the key's load has given up. If it has not begun, it may as well fail at once. */
  | { readonly type: 'load-unwanted'; readonly key: string }
  /** Someone waits for a borrowed token. */
  | { readonly type: 'token-wanted'; readonly token: number }
  | { readonly type: 'token-lost'; readonly token: number; readonly error: unknown }
  | { readonly type: 'changed'; readonly key: string }
  /** A peer has a different view, so the engine probably has a newer one. */
  | { readonly type: 'view-doubted' }
  | { readonly type: 'peers-differ'; readonly peer: NodeId };

export type TokenOwnerInput<V = unknown, Job = unknown> =
  TokenOwnerCommand<V, Job> | LinkInput<TokenOwnerMessage> | CancelInput;
export type TokenOwnerOutput<Job = unknown> = TokenOwnerEffect<Job> | LinkOutput<TokenOwnerMessage> | CallOutput;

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
}

export interface PeerHealth {
  readonly id: NodeId;
  /** `connecting` turns to `silent` after a quarter of a lease. Reads then stop waiting for the peer. */
  readonly state: 'ready' | 'connecting' | 'silent';
  /** How much longer copies of its keys may be served without hearing from it. */
  readonly leaseLeftMs: number;
}
