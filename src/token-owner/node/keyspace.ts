import type { Abortable, Cancel, Clock } from '../../core/adapters.js';
import { checkCallOptions, checkFunction, checkOptions, invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { type CallContext, captureContext } from '../../runtime/call-context.js';
import { allOrFirstError } from '../../runtime/calls.js';
import type { EntryOptions, Keyspace, Loader, SetOptions, SourceOptions, WrapOptions } from '../api.js';
import type { CacheItem } from '../machine/inputs.js';
import type { TokenOwner } from '../machine/machine.js';
import type { KeyLocation } from '../machine/outputs.js';
import type { CacheCore } from './cache-core.js';
import { Items } from './items.js';
import { checkKey, checkKeys, checkTag, checkTags, displayKey, lockKey, prefixOf } from './keys.js';
import type { Job } from './load-runner.js';
import { checkSourceOptions, checkTtl, SOURCE_OPTIONS, sourceOf } from './options.js';
import type { Token } from './tokens.js';

/** Where a keyspace sits: the names that lead to it, and the prefix of each. Both are empty for the root. */
interface Place {
  readonly names: readonly string[];
  readonly prefixes: readonly string[];
}

const CALL_OPTIONS = ['signal'];
const ENTRY_OPTIONS = [...CALL_OPTIONS, 'ttlMs', 'tags'];
const SET_OPTIONS = [...ENTRY_OPTIONS, 'after'];

/** False if a read's options are misspelt or its signal has aborted. Such a read fails, whether or not the key is cached. */
function mayHit(options: EntryOptions | undefined): boolean {
  if (options === undefined) return true;
  for (const name in options)
    if (name !== 'signal' && name !== 'ttlMs' && name !== 'tags' && Object.hasOwn(options, name)) return false;
  return !options?.signal?.aborted;
}

/** Checks the application's arguments, and turns each call into the machine's commands. */
export class Operations<V> implements Keyspace<V> {
  readonly #core: CacheCore;
  readonly #machine: TokenOwner<unknown, Job>;
  readonly #clock: Clock;
  readonly #refreshesAhead: boolean;
  readonly #source: SourceOptions<V>;
  readonly #items: Items<V>;
  readonly #place: Place;
  readonly #prefix: string;
  /** The loaders that `get` and `getMany` use. */
  readonly #loader: Job['loader'] | undefined;
  readonly #batchLoader: Job['loader'] | undefined;

  constructor(core: CacheCore, source: SourceOptions<V>, place: Place = { names: [], prefixes: [] }) {
    this.#core = core;
    this.#machine = core.machine;
    this.#clock = core.clock;
    this.#refreshesAhead = core.config.refreshAheadMs > 0;
    this.#source = source;
    this.#items = new Items(core.config, source, core.settings.node.random);
    this.#place = place;
    this.#prefix = place.prefixes.at(-1) ?? '';
    const [one, many] = [source.load && { one: source.load }, source.loadMany && { many: source.loadMany }];
    this.#loader = one ?? many;
    this.#batchLoader = many ?? one;
  }

  getCached(key: string): V | undefined {
    const value = this.#hit(key, false);
    if (value === undefined) checkKey(key);
    return value;
  }

  get(key: string, options?: Abortable): Promise<V | undefined> {
    const value = mayHit(options) ? this.#hit(key, this.#refreshesAhead) : undefined;
    return value === undefined ? this.#read(key, this.#loader, options) : Promise.resolve(value);
  }

  getOrSet(key: string, load: Loader<V>, options?: EntryOptions): Promise<V | undefined> {
    const value = mayHit(options) && typeof load === 'function' ? this.#hit(key, this.#refreshesAhead) : undefined;
    return value === undefined ? this.#read(key, { one: load }, options) : Promise.resolve(value);
  }

  async getMany(keys: readonly string[], options?: Abortable): Promise<(V | undefined)[]> {
    this.#checkCall(options, ENTRY_OPTIONS);
    const context = captureContext();
    const read = (key: string): V | Promise<V | undefined> | undefined => {
      const value = this.#hit(key, this.#refreshesAhead);
      return value === undefined ? this.#read(key, this.#batchLoader, options, context) : value;
    };
    return Promise.all(checkKeys('keys', keys).map(read));
  }

  async has(key: string, options?: Abortable): Promise<boolean> {
    return (await this.#read(key, undefined, options)) !== undefined;
  }

  // Not `async`, which would add two promises to a write that is often over at once.
  set(key: string, value: V, options?: SetOptions): Promise<void> {
    try {
      const tags = this.#checkEntry(options, SET_OPTIONS);
      return this.#store(key, this.#items.make(checkKey(key), value, options?.ttlMs, tags), options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async setMany(entries: Iterable<readonly [string, V]>, options?: EntryOptions): Promise<void> {
    const tags = this.#checkEntry(options, ENTRY_OPTIONS);
    const pairs =
      typeof entries === 'object' && entries !== null && Symbol.iterator in entries ? [...entries] : undefined;
    if (!pairs?.every(Array.isArray)) throw invalid('entries', 'an array or Map of [key, value] pairs', entries);
    checkKeys(
      'entries',
      pairs.map(([key]) => key),
    );
    // All are checked before any is stored, so that a bad one changes nothing.
    const items = pairs.map(([key, value]) => ({ key, item: this.#items.make(key, value, options?.ttlMs, tags) }));
    await allOrFirstError(items.map(async ({ key, item }) => this.#store(key, item, options)));
  }

  async delete(key: string, options?: Abortable): Promise<void> {
    this.#checkCall(options);
    await this.#store(checkKey(key), undefined, options);
  }

  async deleteMany(keys: readonly string[], options?: Abortable): Promise<void> {
    this.#checkCall(options);
    await allOrFirstError(checkKeys('keys', keys).map(async (key) => this.#store(key, undefined, options)));
  }

  async invalidate(key: string, options?: Abortable): Promise<void> {
    this.#checkCall(options);
    await this.#core.put(this.#prefix + checkKey(key), undefined, options);
  }

  async deleteByTag(tag: string, options?: Abortable): Promise<void> {
    await this.#purge(checkTag(tag), options);
  }

  clear(options?: Abortable): Promise<void> {
    return this.#purge(this.#prefix || undefined, options);
  }

  async update(
    key: string,
    change: (current: V | undefined, context: { signal: AbortSignal }) => V | Promise<V>,
    options?: EntryOptions,
  ): Promise<V> {
    const tags = this.#checkEntry(options, ENTRY_OPTIONS);
    checkFunction('change', change);
    if (this.#source.write && !this.#loader) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        'update needs load as well as write: on a miss it could not know the value.',
      );
    }
    using token = await this.#core.tokens.borrow(this.#prefix + checkKey(key), 'update', {
      signal: options?.signal,
      tags,
    });
    const current = (
      token.current ? this.#items.unshared(token.current.value as V | undefined) : await this.#loadUnder(token, key)
    ) as V | undefined;
    const value = await token.run(`the change of ${show(key)}`, () => change(current, { signal: token.signal }));
    const item = this.#items.make(key, value, options?.ttlMs, options?.tags ? tags : (token.current?.tags ?? tags));
    await this.#commit(token, key, item);
    return item.value as V;
  }

  async lock<T>(
    name: string,
    work: (context: { fence: bigint; signal: AbortSignal }) => T | Promise<T>,
    options?: Abortable,
  ): Promise<T> {
    this.#checkCall(options);
    checkFunction('work', work);
    if (this.#core.settings.role === 'client') {
      throw new CoveyError('INVALID_ARGUMENT', 'a client cannot lock: an owner that restarts would not wait for it.');
    }
    using token = await this.#core.tokens.borrow(lockKey(this.#prefix, name), 'lock', options, {
      outlivesCall: true,
    });
    const result = await token.runToEnd((signal) => work({ fence: token.fence, signal }), options?.signal);
    await token.commit(undefined);
    return result;
  }

  async watch(key: string, listener: () => void, options?: Abortable): Promise<Cancel> {
    this.#checkCall(options);
    return this.#core.watch(this.#prefix + checkKey(key), checkFunction('listener', listener), options);
  }

  wrap<Args extends unknown[], Result extends V | undefined>(
    work: (...args: Args) => Result | Promise<Result>,
    options: WrapOptions<Args>,
  ): (...args: Args) => Promise<Result> {
    checkFunction('work', work);
    this.#checkEntry(options, ['key', 'ttlMs', 'tags']);
    checkFunction('key', options?.key);
    const { key, ...entry } = options;
    const keyspace = this;
    return async function (this: unknown, ...args) {
      return (await keyspace.getOrSet(key.apply(this, args), () => work.apply(this, args), entry)) as Result;
    };
  }

  async locate(key: string, options?: Abortable): Promise<KeyLocation> {
    this.#checkCall(options);
    const full = this.#prefix + checkKey(key);
    return this.#core.driver.call(options, (call) => ({ type: 'locate', call, key: full }));
  }

  namespace<W = V>(name: string, options: SourceOptions<W> = {}): Keyspace<W> {
    checkOptions('namespace', options, SOURCE_OPTIONS);
    checkSourceOptions(options);
    const { ttlMs, ttlJitter, notFoundTtlMs } = this.#source;
    const { names, prefixes } = this.#place;
    const place = { names: [...names, name], prefixes: [...prefixes, prefixOf(this.#prefix, name)] };
    return new Operations(this.#core, { ttlMs, ttlJitter, notFoundTtlMs, ...sourceOf(options) }, place);
  }

  #hit(key: string, unlessDue: boolean): V | undefined {
    if (typeof key !== 'string') return undefined;
    return this.#machine.hit(this.#clock.now(), key, unlessDue, this.#prefix) as V | undefined;
  }

  #read(
    key: string,
    loader: Job['loader'] | undefined,
    options: EntryOptions | undefined,
    context?: CallContext,
  ): Promise<V | undefined> {
    try {
      const tags = this.#checkEntry(options, ENTRY_OPTIONS);
      const full = this.#prefix + checkKey(key);
      if (loader && 'one' in loader) checkFunction('load', loader.one);
      const job = loader && this.#job(key, loader, options?.ttlMs, tags, context);
      const unnest = options?.signal && this.#core.loads.nest(options.signal, full, key);
      const result = this.#core.driver.call(
        options,
        (call) => ({ type: 'read', call, key: full, job, tags, patient: this.#source.writeBackMs !== undefined }),
        job?.context,
      ) as Promise<V | undefined>;
      return unnest ? result.finally(unnest) : result;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #job(
    key: string,
    loader: Job['loader'],
    ttlMs: number | undefined,
    tags: readonly string[] | undefined,
    context = captureContext(),
  ): Job {
    const label = displayKey(this.#place.names, key);
    return {
      key,
      label,
      loader,
      context,
      toItem: (value) => this.#items.loaded(key, value as V | undefined, ttlMs, tags),
    };
  }

  async #loadUnder(token: Token, key: string): Promise<unknown> {
    const loader = this.#loader;
    if (!loader) return undefined;
    const job = this.#job(key, loader, undefined, undefined);
    return token.run(`the load of ${show(key)}`, () => this.#core.loadNow(this.#prefix + key, job), Infinity);
  }

  #store(key: string, item: CacheItem<V> | undefined, options: SetOptions | undefined): Promise<void> {
    const { write, writeBackMs } = this.#source;
    const core = this.#core;
    const full = this.#prefix + key;
    const signal = options?.signal;
    if (options?.after && writeBackMs === undefined)
      throw invalid('after', 'left out without writeBackMs', options.after);
    if (!write) return core.put(full, item, options);
    return core.admit(item?.bytes ?? 0, async () => {
      if (item && writeBackMs !== undefined) {
        const after = checkKeys('after', options?.after ?? []).map((earlier) => this.#prefix + earlier);
        const label = displayKey(this.#place.names, key);
        return core.writeBack.set({
          key: full,
          label,
          item,
          after,
          signal,
          delayMs: writeBackMs,
          context: captureContext(),
          write: (context) => write(key, item.value, context),
        });
      }
      using token = await core.tokens.borrow(full, 'write', { signal, tags: item?.tags });
      await this.#commit(token, key, item);
    });
  }

  /** Writes through to the source, if there is one, and then stores. */
  async #commit(token: Token, key: string, item: CacheItem<V> | undefined): Promise<void> {
    const { write } = this.#source;
    if (write) {
      // A node that is cut off reads the source directly. Once it can see the new value, nobody may serve the old one.
      await token.commit(undefined, true);
      await token.write(`the write of ${show(key)}`, () =>
        write(key, item?.value, { fence: token.fence, signal: token.signal }),
      );
    }
    await token.commit(item);
  }

  async #purge(tag: string | undefined, options: Abortable | undefined): Promise<void> {
    this.#checkCall(options);
    await this.#core.driver.call(options, (call) => ({ type: 'purge', call, tag }));
  }

  #checkCall(options: Abortable | undefined, known: readonly string[] = CALL_OPTIONS): void {
    this.#core.checkOpen();
    checkCallOptions('this call', options, known);
  }

  /** Returns the entry's tags: the caller's, and one for each namespace that it is in. */
  #checkEntry(options: EntryOptions | undefined, known: readonly string[]): readonly string[] | undefined {
    this.#checkCall(options, known);
    if (options?.ttlMs !== undefined) checkTtl('ttlMs', options.ttlMs);
    const tags = checkTags(options?.tags);
    const { prefixes } = this.#place;
    if (prefixes.length === 0) return tags;
    return tags ? [...tags, ...prefixes] : prefixes;
  }
}
