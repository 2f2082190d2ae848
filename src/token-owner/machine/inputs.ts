import type { NodeId } from '../../core/adapters.js';
import type { CancelInput, LinkInput } from '../../core/inputs.js';
import type { TokenOwnerMessage } from '../messages.js';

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
  /** Incarnations that were removed only after their views had run out, so that no lease from them is left. */
  readonly expelled?: readonly string[];
  /** Until when this node may go on after `validUntil`, while every other member vouches for it. */
  readonly graceUntil?: number;
  /** The members that this node vouches for in this view. Default: none. */
  readonly vouchesFor?: readonly NodeId[];
  /** Whether an earlier view may outlast a lease, because its members still vouch for each other. */
  readonly overlapped?: boolean;
}

/** A value to keep. */
export interface CacheItem<V> {
  /** Undefined is a cached "not found". */
  readonly value: V | undefined;
  /** The size of the encoded value. Default 0. */
  readonly bytes?: number;
  /** With 0, the value goes to those who wait for it, but is not kept. */
  readonly ttlMs?: number;
  /** The end of its lifetime on this node's clock, in place of `ttlMs` from now. */
  readonly expiresAt?: number;
  readonly tags?: readonly string[];
}

/** What the application asks. `Job` is whatever it uses to remember how to load a key: the machine only hands it back. */
export type TokenOwnerCommand<V, Job> =
  /** Must come first. Fences start from `wallTime`. */
  | { readonly type: 'start'; readonly wallTime: number }
  /** The members, from an engine. A machine with a fixed list of `peers` needs none. */
  | { readonly type: 'view'; readonly view: FleetView }
  /** The latest failure of an adapter, or without `error` its recovery. The machine quotes it in errors and `stats`. */
  | { readonly type: 'trouble'; readonly adapter: 'engine' | 'transport'; readonly error?: unknown }
  /**
   * Without `job`, a key that no node has is a miss. An entry that lacks one of `tags` counts as none, and a load gives
   * its entry those tags. `patient` lifts `readWaitMs`, for a source that may be behind the cache. With `wantsEntry` in place
   * of `job`, a hit resolves as a `read-entry`.
   */
  | {
      readonly type: 'read';
      readonly call: number;
      readonly key: string;
      readonly job?: Job;
      readonly patient?: boolean;
      readonly wantsEntry?: boolean;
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

/** Everything that a `TokenOwner` takes. */
export type TokenOwnerInput<V = unknown, Job = unknown> =
  TokenOwnerCommand<V, Job> | LinkInput<TokenOwnerMessage> | CancelInput;
