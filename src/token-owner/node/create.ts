import type { Abortable, Cancel } from '../../core/adapters.js';
import { checkCallOptions } from '../../core/arguments.js';
import { CoveyError } from '../../core/errors.js';
import { NodeService } from '../../runtime/node.js';
import type {
  Cache,
  CacheEntry,
  CacheEvents,
  CacheOptions,
  CacheStats,
  EntryOptions,
  Keyspace,
  Loader,
  LoadOptions,
  SetOptions,
  SourceOptions,
  UpdateOptions,
  WrapOptions,
} from '../api.js';
import { TokenOwner } from '../machine/machine.js';
import type { KeyLocation } from '../machine/outputs.js';
import type { Config } from '../machine/settings.js';
import { codec } from '../wire.js';
import { CacheCore } from './cache-core.js';
import { Operations } from './keyspace.js';
import type { Job } from './load-runner.js';
import { type CacheSettings, checkCacheOptions, sourceOf } from './options.js';
import type { CacheMachine, CacheProtocol } from './protocol.js';

/**
 * Makes one node of a cache that a fleet shares: as fast as a local one on a hit, and never stale.
 * With no options it is a local cache of 64 MiB.
 */
export function createCache<V = unknown>(options: CacheOptions<V> = {}): Cache<V> {
  return new CacheNode(options);
}

/** Lets simulations reach every path with a few keys. */
export function createCacheWithSlices<V>(options: CacheOptions<V>, slices: Config['slices']): Cache<V> {
  return new CacheNode(options, slices);
}

/** The root keyspace, together with the node's events and lifetime. */
class CacheNode<V> extends NodeService<CacheEvents, CacheProtocol> implements Cache<V> {
  readonly #core: CacheCore;
  readonly #root: Operations<V>;

  constructor(options: CacheOptions<V>, slices?: Config['slices']) {
    const settings = checkCacheOptions(options) as CacheSettings<unknown>;
    if (slices) settings.machine.slices = slices;
    const machine = new TokenOwner<unknown, Job>(settings.machine);
    // A machine with a feed also takes the feed's commands, which its public type leaves out.
    super({
      settings: settings.node,
      codec,
      machine: machine as CacheMachine,
      collectable: options.transport === undefined,
    });
    this.#core = new CacheCore(settings, machine, this.driver, this);
    this.#root = new Operations(this.#core, sourceOf(options));
    this.driver.input({ type: 'start', wallTime: settings.node.clock.wallTime() });
    this.start();
    this.#core.join();
  }

  stats(): CacheStats {
    const { machine, clock, driver, updateLoads, unkeptLoads, settings, engine } = this.#core;
    const stats = machine.stats(clock.now());
    const { localHits, peerHits, loads, sharedLoads, misses } = stats;
    const reads = Math.max(1, localHits + peerHits + loads + sharedLoads + misses);
    const ratios = { localHitRatio: localHits / reads, hitRatio: (localHits + peerHits) / reads };
    const { name } = settings.node;
    return {
      name,
      ...stats,
      ...ratios,
      loads: loads + updateLoads,
      unkeptLoads,
      droppedFrames: driver.droppedFrames,
      engine,
    };
  }

  async sync(options?: Abortable): Promise<void> {
    checkCallOptions('sync', options);
    if (!this.#core.settings.changes) {
      throw new CoveyError('INVALID_ARGUMENT', 'sync needs a change feed. Give createCache the option "changes".');
    }
    await this.call(options, (call) => ({ type: 'sync', call }));
  }

  flush(): Promise<void> {
    return this.#core.writeBack.flush();
  }

  getCached(key: string): V | undefined {
    return this.#root.getCached(key);
  }

  get(key: string, options?: Abortable): Promise<V | undefined> {
    return this.#root.get(key, options);
  }

  getOrSet<Result>(key: string, load: Loader<Result>, options?: LoadOptions<Result>): Promise<Result> {
    return this.#root.getOrSet(key, load, options);
  }

  getEntry(key: string, options?: Abortable): Promise<CacheEntry<V> | undefined> {
    return this.#root.getEntry(key, options);
  }

  cachedKeys(): IterableIterator<string> {
    return this.#root.cachedKeys();
  }

  getMany(keys: readonly string[], options?: Abortable): Promise<(V | undefined)[]> {
    return this.#root.getMany(keys, options);
  }

  has(key: string, options?: Abortable): Promise<boolean> {
    return this.#root.has(key, options);
  }

  set(key: string, value: V, options?: SetOptions): Promise<void> {
    return this.#root.set(key, value, options);
  }

  setMany(entries: Iterable<readonly [string, V]>, options?: EntryOptions): Promise<void> {
    return this.#root.setMany(entries, options);
  }

  delete(key: string, options?: Abortable): Promise<void> {
    return this.#root.delete(key, options);
  }

  deleteMany(keys: readonly string[], options?: Abortable): Promise<void> {
    return this.#root.deleteMany(keys, options);
  }

  invalidate(key: string, options?: Abortable): Promise<void> {
    return this.#root.invalidate(key, options);
  }

  deleteByTag(tag: string, options?: Abortable): Promise<void> {
    return this.#root.deleteByTag(tag, options);
  }

  clear(options?: Abortable): Promise<void> {
    return this.#root.clear(options);
  }

  update(key: string, change: Parameters<Keyspace<V>['update']>[1], options?: UpdateOptions): Promise<V> {
    return this.#root.update(key, change, options);
  }

  lock<T>(
    name: string,
    work: (context: { fence: bigint; signal: AbortSignal }) => T | Promise<T>,
    options?: Abortable,
  ): Promise<T> {
    return this.#root.lock(name, work, options);
  }

  watch(key: string, listener: () => void, options?: Abortable): Promise<Cancel> {
    return this.#root.watch(key, listener, options);
  }

  wrap<Args extends unknown[], Result extends V | undefined>(
    work: (...args: Args) => Result | Promise<Result>,
    options: WrapOptions<Args, Result>,
  ): (...args: Args) => Promise<Result> {
    return this.#root.wrap(work, options);
  }

  locate(key: string, options?: Abortable): Promise<KeyLocation> {
    return this.#root.locate(key, options);
  }

  namespace<W = V>(name: string, options?: SourceOptions<W>): Keyspace<W> {
    return this.#root.namespace(name, options);
  }

  protected perform(effect: CacheProtocol['effect']): void {
    this.#core.perform(effect);
  }

  protected shutDown(): Promise<void> {
    return this.#core.close();
  }
}
