import type { Abortable, Cancel, Clock } from '../../core/adapters.js';
import { checkBoolean, checkCallOptions, checkFunction, checkOptions, invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { type CallContext, captureContext } from '../../runtime/call-context.js';
import { allOrFirstError } from '../../runtime/calls.js';
import type {
  CacheEntry,
  EntryOptions,
  Keyspace,
  Loader,
  LoadOptions,
  SetOptions,
  SourceOptions,
  UpdateOptions,
  WrapOptions,
} from '../api.js';
import type { CacheItem } from '../machine/inputs.js';
import type { TokenOwner } from '../machine/machine.js';
import { hasTags } from '../machine/memory/tag-index.js';
import type { KeyLocation, TokenOwnerResults } from '../machine/outputs.js';
import type { CacheCore } from './cache-core.js';
import { Items } from './items.js';
import { checkKey, checkKeys, checkTag, checkTags, displayKey, isReserved, lockKey, prefixOf } from './keys.js';
import type { Job } from './load-runner.js';
import { checkSourceOptions, checkTtl, SOURCE_OPTIONS, sourceOf } from './options.js';
import type { Token } from './tokens.js';
import { NOTE_UNKEPT, type NotesUnkept } from './unkept.js';
import { wrapped } from './wrap.js';

/** Where a keyspace sits: the names that lead to it, and the prefix of each. Both are empty for the root. */
interface Place {
  readonly names: readonly string[];
  readonly prefixes: readonly string[];
}

const CALL_OPTIONS = ['signal'];
const ENTRY_OPTIONS = [...CALL_OPTIONS, 'ttlMs', 'tags'];
const SET_OPTIONS = [...ENTRY_OPTIONS, 'after'];
const UPDATE_OPTIONS = [...ENTRY_OPTIONS, 'keepTtl'];
const LOAD_OPTIONS = [...ENTRY_OPTIONS, 'ttlFor', 'tagsFor'];
const WRAP_OPTIONS = ['key', ...LOAD_OPTIONS.slice(1)];

/** False if a read's options are misspelt or its signal has aborted. Such a read fails, whether or not the key is cached. */
function mayHit(options: EntryOptions | undefined): boolean {
  if (options === undefined) return true;
  for (const name in options) {
    if (name === 'signal' || name === 'ttlMs' || name === 'tags' || name === 'ttlFor' || name === 'tagsFor') continue;
    if (Object.hasOwn(options, name)) return false;
  }
  return !options?.signal?.aborted && (options?.tags === undefined || Array.isArray(options.tags));
}

/** Returns whether a call has a `ttlFor` or a `tagsFor`. */
function checkRules({ ttlFor, tagsFor }: Pick<LoadOptions<never>, 'ttlFor' | 'tagsFor'>): boolean {
  if (ttlFor !== undefined) checkFunction('ttlFor', ttlFor);
  if (tagsFor !== undefined) checkFunction('tagsFor', tagsFor);
  return ttlFor !== undefined || tagsFor !== undefined;
}

/** Checks the application's arguments, and turns each call into the machine's commands. */
export class Operations<V> implements Keyspace<V>, NotesUnkept {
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
    this.#items = new Items(core.itemSettings, source);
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

  get(key: string, options?: EntryOptions): Promise<V | undefined> {
    const value = mayHit(options) ? this.#hit(key, this.#refreshesAhead, options?.tags) : undefined;
    return value === undefined ? this.#read(key, this.#loader, options) : Promise.resolve(value);
  }

  /** Which results are possible is for the overloads of `Keyspace` to say. */
  getOrSet<Result>(key: string, load: Loader<Result>, options?: LoadOptions<Result>): Promise<Result> {
    const value =
      mayHit(options) && typeof load === 'function' ? this.#hit(key, this.#refreshesAhead, options?.tags) : undefined;
    const result =
      value === undefined ? this.#read(key, { one: load }, options as LoadOptions<unknown>) : Promise.resolve(value);
    return result as Promise<Result>;
  }

  async getEntry(key: string, options?: Abortable): Promise<CacheEntry<V> | undefined> {
    this.#checkCall(options);
    const full = this.#prefix + checkKey(key);
    const unnest = this.#core.loads.nest(options?.signal, full, key);
    const read = this.#core.driver.call(options, (call) => ({ type: 'read', call, key: full, wantsEntry: true }));
    const {
      value,
      tags = [],
      expiresAt = 0,
    } = ((await read.finally(unnest)) ?? {}) as TokenOwnerResults<V>['read-entry'];
    const ttlMs = expiresAt - this.#clock.now();
    return value === undefined || ttlMs <= 0
      ? undefined
      : { value, ttlMs, tags: tags.filter((tag) => !isReserved(tag)) };
  }

  *cachedKeys(): IterableIterator<string> {
    const prefix = this.#prefix;
    for (const key of this.#machine.cachedKeys(() => this.#clock.now(), prefix)) {
      if (prefix !== '' || !isReserved(key)) yield key.slice(prefix.length);
    }
  }

  async getMany(keys: readonly string[], options?: EntryOptions): Promise<(V | undefined)[]> {
    this.#checkEntry(options, ENTRY_OPTIONS);
    const context = captureContext();
    const read = (key: string): V | Promise<V | undefined> | undefined => {
      const value = this.#hit(key, this.#refreshesAhead, options?.tags);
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
    options?: UpdateOptions,
  ): Promise<V> {
    const tags = this.#checkEntry(options, UPDATE_OPTIONS);
    const keepTtl = checkBoolean('keepTtl', options?.keepTtl ?? false);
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
    // A purge of a tag that the entry lacks has passed it by, so the source is asked, if there is one.
    const entry = this.#loader && !hasTags(token.current?.tags, tags) ? undefined : token.current;
    const current = (entry ? this.#items.unshared(entry.value as V | undefined) : await this.#loadUnder(token, key)) as
      | V
      | undefined;
    const value = await token.run(`the change of ${show(key)}`, () => change(current, { signal: token.signal }));
    const expiresAt = keepTtl && token.current?.value !== undefined ? token.current.expiresAt : undefined;
    const made = this.#items.make(
      key,
      value,
      expiresAt === undefined ? options?.ttlMs : Infinity,
      options?.tags ? tags : (token.current?.tags ?? tags),
    );
    const ttlMs = expiresAt === undefined ? made.ttlMs : Math.max(0, expiresAt - this.#clock.now());
    const item = expiresAt === undefined || made.ttlMs === 0 ? made : { ...made, ttlMs, expiresAt };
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
    return this.#core.locks.run(lockKey(this.#prefix, name), name, work, options);
  }

  async watch(key: string, listener: () => void, options?: Abortable): Promise<Cancel> {
    this.#checkCall(options);
    return this.#core.watch(this.#prefix + checkKey(key), checkFunction('listener', listener), options);
  }

  wrap<Args extends unknown[], Result extends V | undefined>(
    work: (...args: Args) => Result | Promise<Result>,
    options: WrapOptions<Args, Result>,
  ): (...args: Args) => Promise<Result> {
    checkFunction('work', work);
    const fixed = typeof options?.tags === 'function' ? { ...options, tags: undefined } : options;
    this.#checkEntry(fixed as EntryOptions, WRAP_OPTIONS);
    checkFunction('key', options?.key);
    checkRules(options);
    return wrapped<V, Args, Result>(this, work, options);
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

  [NOTE_UNKEPT](tooLarge?: CoveyError): void {
    this.#core.itemSettings.onUnkept(tooLarge);
  }

  #hit(key: string, unlessDue: boolean, tags?: readonly string[]): V | undefined {
    if (typeof key !== 'string') return undefined;
    return this.#machine.hit(this.#clock.now(), key, unlessDue, this.#prefix, tags) as V | undefined;
  }

  #read(
    key: string,
    loader: Job['loader'] | undefined,
    options: LoadOptions<V> | undefined,
    context?: CallContext,
  ): Promise<V | undefined> {
    try {
      const tags = this.#checkEntry(options, LOAD_OPTIONS);
      const full = this.#prefix + checkKey(key);
      if (loader && 'one' in loader) checkFunction('load', loader.one);
      const job = loader && this.#job(key, loader, options, tags, context);
      const unnest = this.#core.loads.nest(options?.signal, full, key);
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
    options: LoadOptions<V> | undefined,
    tags: readonly string[] | undefined,
    context = captureContext(),
  ): Job {
    const label = displayKey(this.#place.names, key);
    const items = options && checkRules(options) ? this.#items.forCall(options) : this.#items;
    const ttlMs = items === this.#items ? options?.ttlMs : undefined;
    return {
      key,
      label,
      loader,
      context,
      toItem: (value) => items.loaded(key, value as V | undefined, ttlMs, tags),
    };
  }

  async #loadUnder(token: Token, key: string): Promise<unknown> {
    const loader = this.#loader;
    if (!loader) return undefined;
    const job = this.#job(key, loader, undefined, undefined);
    const full = this.#prefix + key;
    const unnest = this.#core.loads.nest(undefined, full, key);
    return token
      .run(`the load of ${show(key)}`, () => this.#core.loadNow(full, job, token.signal), Infinity)
      .finally(unnest);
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
