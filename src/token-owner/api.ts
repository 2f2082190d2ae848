import type { EventEmitter } from 'eventemitter3';
import type { Abortable, Cancel, Membership, NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { ChangeFeed } from '../core/change-feed.js';
import type { ValueClass } from '../core/encoding/data.js';
import type { CoveyError } from '../core/errors.js';
import type { NodeEvents } from '../runtime/node-events.js';
import type { ChangeFeedHealth } from './machine/changes/feed-io.js';
import type { Codec } from './machine/codec.js';
import type { CacheCondition, CacheCounters, KeyLocation, PeerHealth } from './machine/outputs.js';
import type { PolicyName } from './machine/settings.js';

export interface LoadContext {
  /**
   * Aborts when the load times out or the cache closes. Pass it to any read that the loader makes: that read is then
   * exempt from `maxConcurrentLoads`, and a load that waits for itself becomes an error instead of a hang.
   */
  readonly signal: AbortSignal;
}

/** Fetches a key's value from its source. Undefined means that there is none. */
export type Loader<V> = (key: string, context: LoadContext) => V | undefined | Promise<V | undefined>;

/** Fetches many keys at once, and gives their values in the same order. */
export type BatchLoader<V> = (
  keys: readonly string[],
  context: LoadContext,
) => readonly (V | undefined)[] | Promise<readonly (V | undefined)[]>;

/** Changes the source. An undefined value removes the key. A source that refuses lower fences is safe from stalled writes. */
export type Writer<V> = (
  key: string,
  value: V | undefined,
  context: { fence: bigint; signal: AbortSignal },
) => void | Promise<void>;

/** Where the values of a cache, or of one of its namespaces, come from and how long they stay. */
export interface SourceOptions<V> {
  /** How long an entry may be served. Default: until it is replaced, removed or evicted. */
  ttlMs?: number;
  /**
   * Chooses the lifetime of a value that was loaded or set without `ttlMs`. Undefined leaves the default. With 0 or less, the
   * value is returned but not kept.
   */
  ttlFor?: (value: V, key: string) => number | undefined;
  /** Tags that only the value can tell. A `deleteByTag` of one of them during the load keeps the result out of the cache. */
  tagsFor?: (value: V, key: string) => readonly string[] | undefined;
  /** Shortens each lifetime by up to this share, at random, so that entries made together do not expire together. */
  ttlJitter?: number;
  /** How long to remember that a loader found nothing. Default 0. */
  notFoundTtlMs?: number;
  /** Called by `get`, `getMany` and `update` for a key that no node has. */
  load?: Loader<V>;
  /** Used in place of `load` by `getMany`, and by the others too if there is no `load`. An `Error` fails its key alone. */
  loadMany?: BatchLoader<V | Error>;
  /** Called by `set`, `update` and `delete`, while no node has a copy. */
  write?: Writer<V>;
  /** Makes `set` resolve first and `write` up to this much later. A crash in between loses the value. */
  writeBackMs?: number;
}

export interface CacheOptions<V> extends Partial<NodeOptions>, SourceOptions<V> {
  /** The ids of all members, or the engine that keeps them. Without it and `transport`, the cache is local. */
  peers?: readonly NodeId[] | Membership;
  /** How long a fleet whose members all reach each other goes on without its engine. The same on all nodes. Default: 0. */
  engineGraceMs?: number;
  /** A client owns no keys and keeps no entries, so it may come and go as it likes. Default "member". */
  role?: 'member' | 'client';
  /** Classes whose instances may appear anywhere in a value, such as Decimal, ObjectId or dayjs. */
  classes?: readonly ValueClass[];
  /** Encodes whole values, in place of the built-in encoding and `classes`. */
  codec?: Codec<V>;
  /** Nodes use only entries stored under their own version, but a write on any node removes them all. */
  valueVersion?: string;
  /** Limits of this node's memory, entries that it keeps for others included. With neither, 64 MiB. */
  maxEntries?: number;
  maxBytes?: number;
  /** Which entries the fleet keeps. Default "adaptive". */
  policy?: PolicyName;
  /** The paper's W, for "priority-lru". Default 20. */
  priorityWeight?: number;
  /** A read with a loader, this close to an entry's expiry, reloads it in the background: once for the whole fleet. */
  refreshAheadMs?: number;
  /** For this long after it expires, an entry is still served while it is reloaded. An invalidated one never is. */
  staleWhileRevalidateMs?: number;
  /** For this long after it expires, an entry is served if its reload fails. An invalidated one never is. */
  staleIfErrorMs?: number;
  /** How long a read with a loader waits for the fleet before it goes to its loader, uncached. Default: a twentieth of a lease. */
  readWaitMs?: number;
  /** A load that takes longer is aborted, and a waiting caller takes over. Default: `timeoutMs`. */
  loadTimeoutMs?: number;
  /** Further loads on this node wait their turn. Default: no limit. */
  maxConcurrentLoads?: number;
  /** The source's own record of its changes. Each then invalidates its entries, whoever made it. */
  changes?: ChangeFeed;
  /** With `changes`: no copy is served once a change could have gone unseen for this long. Default: two leases. */
  maxLagMs?: number;
}

export interface EntryOptions extends Abortable {
  ttlMs?: number;
  /** Names by which `deleteByTag` can remove the entry. A read that finds an entry without one of them loads anew. */
  tags?: readonly string[];
}

export interface SetOptions extends EntryOptions {
  /** With `writeBackMs`: keys, set earlier on this node, whose values must reach the source before this one. */
  after?: readonly string[];
}

/** For one call of `getOrSet`. Its `ttlFor` comes before the keyspace's, and its `tagsFor` adds to the keyspace's. */
export interface LoadOptions<V> extends EntryOptions, Pick<SourceOptions<V>, 'ttlFor' | 'tagsFor'> {}

export interface UpdateOptions extends EntryOptions {
  /** The entry expires when it would have. `ttlMs` then applies only if there is none yet. */
  keepTtl?: boolean;
}

/** What `getEntry` resolves to. */
export interface CacheEntry<V> {
  value: V;
  /** The time left: `Infinity` if it does not expire. */
  ttlMs: number;
  tags: readonly string[];
}

export interface WrapOptions<Args extends unknown[], Result = unknown>
  extends Omit<LoadOptions<Exclude<Result, undefined>>, 'signal' | 'tags'> {
  /** Names by which `deleteByTag` can remove an entry: the same for all calls, or made from a call's arguments. */
  tags?: readonly string[] | ((...args: Args) => readonly string[] | undefined);
  /** Names the entry for a call. Calls that may differ in result must differ in key, also from other functions'. */
  key: (...args: Args) => string;
}

/** The operations on one set of keys: those of a cache, or of one of its namespaces. */
export interface Keyspace<V> {
  /** Looks only in this node's memory, and answers at once. Undefined unless the copy is certain to be fresh. */
  getCached(key: string): V | undefined;
  /** Looks in this node's memory, then in the fleet's, and then calls `load`. */
  get(key: string, options?: Abortable): Promise<V | undefined>;
  /** Like `get`, with a loader for this call. On a cache of mixed values, it gives the loader's type. */
  // The test is on `this`, since one on `V` would keep a `Cache<User>` from being a `Cache<unknown>`.
  getOrSet<Result extends V | undefined, Held = V>(
    this: { getCached(key: string): Held },
    // A string only where the type of the values is `unknown`.
    key: 0 extends 1 & Held ? never : unknown extends Held ? string : never,
    load: (key: string, context: LoadContext) => Result | Promise<Result>,
    options?: LoadOptions<Exclude<Result, undefined>>,
  ): Promise<Result>;
  /** Like `get`, with a loader for this call. However many ask at once, on however many nodes, one loader runs. */
  // `Result` is `V` unless the caller asks for a part of it. Inferred from the loader, `() => 0` would give the type `0`.
  getOrSet<Result extends V = V, Loaded extends Result = Result>(
    key: string,
    load: (key: string, context: LoadContext) => Loaded | Promise<Loaded>,
    options?: LoadOptions<Result>,
  ): Promise<Result>;
  /** Like `get`, with a loader for this call, which may find nothing. */
  getOrSet(key: string, load: Loader<V>, options?: LoadOptions<V>): Promise<V | undefined>;
  /** Like `get`, but loads nothing, and tells the time left and the tags. */
  getEntry(key: string, options?: Abortable): Promise<CacheEntry<V> | undefined>;
  /** The keys that this node could serve now, in no order, without those of namespaces within. */
  cachedKeys(): IterableIterator<string>;
  /** The values, in the order of the keys. */
  getMany(keys: readonly string[], options?: Abortable): Promise<(V | undefined)[]>;
  /** Whether any node has a value. It loads nothing. */
  has(key: string, options?: Abortable): Promise<boolean>;
  /** Resolves when no node can serve an earlier value any more. So do all the other writes. */
  set(key: string, value: V, options?: SetOptions): Promise<void>;
  /** Not atomic. If any key fails, it rejects once the others are done. */
  setMany(entries: Iterable<readonly [key: string, value: V]>, options?: EntryOptions): Promise<void>;
  /** Removes the key from the cache, and through `write` from the source. */
  delete(key: string, options?: Abortable): Promise<void>;
  deleteMany(keys: readonly string[], options?: Abortable): Promise<void>;
  /** Removes the key from the cache alone. Call it when you have changed the source yourself. */
  invalidate(key: string, options?: Abortable): Promise<void>;
  /** Invalidates every entry with the tag, in any namespace, and its loads in flight. */
  deleteByTag(tag: string, options?: Abortable): Promise<void>;
  /** Invalidates every entry, those of namespaces within too, and the loads in flight. */
  clear(options?: Abortable): Promise<void>;
  /**
   * Replaces the value by what `change` makes of it, with no other write in between, and resolves to the result.
   * The entry keeps its tags unless others are given. `change` and `write` each have `timeoutMs` to finish.
   */
  update(
    key: string,
    change: (current: V | undefined, context: { signal: AbortSignal }) => V | Promise<V>,
    options?: UpdateOptions,
  ): Promise<V>;
  /**
   * Runs `work` while no other caller in the fleet has the lock of this name. Locks are apart from entries, and are not
   * re-entrant: `work` that asks for its own lock gets an error. If the lock is lost, `signal` aborts and the call rejects; pass the fencing token `fence` to what `work` changes.
   */
  lock<T>(
    name: string,
    work: (context: { fence: bigint; signal: AbortSignal }) => T | Promise<T>,
    options?: Abortable,
  ): Promise<T>;
  /**
   * Calls `listener` after the key may have changed. Writes close together may give one call. While the key's owner is out of
   * reach, it is called once a lease. Resolves, once no write can
   * be missed, to the function that stops it.
   */
  watch(key: string, listener: () => void, options?: Abortable): Promise<Cancel>;
  /** Makes a function that caches the results of `work`. */
  wrap<Args extends unknown[], Result extends V | undefined>(
    work: (...args: Args) => Result | Promise<Result>,
    options: WrapOptions<Args, Result>,
  ): (...args: Args) => Promise<Result>;
  /** Where the key is, and why a read here would hit or miss. */
  locate(key: string, options?: Abortable): Promise<KeyLocation>;
  /** Keys of their own within the same memory. It inherits `ttlMs`, `ttlJitter` and `notFoundTtlMs`, and nothing else. */
  namespace<W = V>(name: string, options?: SourceOptions<W>): Keyspace<W>;
}

export interface CacheStats extends CacheCounters, CacheCondition {
  /** The `name` option. */
  name: string;
  /** Whether the membership engine answered when it was last asked. Undefined with a fixed list of `peers`. */
  engine: { reachable: boolean; error?: string } | undefined;
  /** Invalidations of writes that failed or were given up, which this node is still trying to deliver. */
  owedInvalidations: number;
  /** Loads whose value was returned but not kept, because its lifetime was 0 or less or it was too large. */
  unkeptLoads: number;
  entries: number;
  bytes: number;
  /** The share of reads that this node's memory answered, and that any node's did. 0 before the first read. */
  localHitRatio: number;
  hitRatio: number;
  /** Frames and messages that were thrown away as unusable. */
  droppedFrames: number;
  peers: PeerHealth[];
  /** Only with `changes`. */
  changes?: ChangeFeedHealth;
}

export interface CacheEvents extends NodeEvents {
  /** A loader finished. `error` is present if it failed. */
  load: (event: { key: string; durationMs: number; error?: unknown }) => void;
  /** The node's `state` changed. With no listener, a node that stops caching gives one warning, and one when it recovers. */
  state: (event: CacheCondition) => void;
  /** The members changed. */
  members: (event: { members: readonly NodeId[] }) => void;
  /** The membership engine could not be used. After a lease of that, or `engineGraceMs`, the node stops serving copies. */
  membershipError: (error: CoveyError) => void;
  /** A peer was given another list of `peers`. Until that is mended, nothing is cached and writes fail. */
  peersDiffer: (event: { peer: NodeId }) => void;
  /** A value that was set with `writeBackMs` did not reach the source, and is no longer cached. */
  writeBackError: (event: { key: string; value: unknown; error: unknown }) => void;
}

/** One node of a fleet's cache. */
export interface Cache<V> extends Keyspace<V>, Service, EventEmitter<CacheEvents> {
  /** Sends now what `writeBackMs` is holding back on this node. Rejects if any of it fails. */
  flush(): Promise<void>;
  /** With `changes`: resolves when every change that the source committed before this call has been invalidated on every node. */
  sync(options?: Abortable): Promise<void>;
  stats(): CacheStats;
}
