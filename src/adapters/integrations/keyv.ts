import { checkMethods, checkOptions, invalid } from '../../core/arguments.js';
import { CoveyError, hasCode, show } from '../../core/errors.js';
import type { Keyspace } from '../../token-owner/index.js';
import { MAX_BATCH_KEYS, MAX_KEY_LENGTH, MAX_TAG_LENGTH } from '../../token-owner/limits.js';
import { NOTE_UNKEPT, type NotesUnkept } from '../../token-owner/node/unkept.js';

const ENTRY_FIELDS = ['key', 'value', 'ttl'];

/** What Keyv asks of a storage adapter. A `ttl` is in milliseconds. */
export interface KeyvStore {
  /** Keyv sets this, so give each `Keyv` a store of its own. */
  namespace?: string | undefined;
  /** Keyv expects it. The store reads nothing from it. */
  readonly opts: Record<string, unknown>;
  get<Value>(key: string): Promise<Value | undefined>;
  getMany<Value>(keys: string[]): Promise<(Value | undefined)[]>;
  has(key: string): Promise<boolean>;
  hasMany(keys: string[]): Promise<boolean[]>;
  /** With no `ttl`, or 0, the cache's own `ttlMs` applies. A negative one removes the key. False if it is too large to keep. */
  set(key: string, value: unknown, ttl?: number): Promise<boolean>;
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<boolean[]>;
  /** Whether the key was there just before. */
  delete(key: string): Promise<boolean>;
  /** Whether all the keys were there just before. */
  deleteMany(keys: string[]): Promise<boolean>;
  /** Empties this store's namespace in the whole fleet, and touches nothing else in the cache. */
  clear(): Promise<void>;
  /** Does nothing: the cache is closed by whoever made it. */
  disconnect(): Promise<void>;
  /** The store emits nothing. Every failure is the rejection of a call. */
  on(event: string, listener: (...args: unknown[]) => void): this;
}

/** Makes a Keyv store out of a cache, or of one of its namespaces. It never calls their `load` or `write`. */
export function keyvStore<V>(cache: Keyspace<V>): KeyvStore {
  return new Store(checkMethods('cache', cache, ['namespace', 'invalidate']).namespace<unknown>('keyv'));
}

class Store implements KeyvStore {
  readonly opts = {};
  readonly #root: Keyspace<unknown> & NotesUnkept;
  #namespace: string | undefined;
  #entries: Keyspace<unknown>;

  constructor(root: Keyspace<unknown>) {
    this.#root = root;
    this.#entries = root.namespace(marked('namespace', '', MAX_TAG_LENGTH));
  }

  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(name: string | undefined) {
    this.#entries = this.#root.namespace(marked('namespace', name ?? '', MAX_TAG_LENGTH));
    this.#namespace = name;
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    return isTooLong(key) ? undefined : ((await this.#entries.get(keyOf(key))) as Value | undefined);
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    const values = await this.#entries.getMany(storedKeys(keys));
    let next = 0;
    return keys.map((key) => (isTooLong(key) ? undefined : (values[next++] as Value | undefined)));
  }

  async has(key: string): Promise<boolean> {
    return (await this.get(key)) !== undefined;
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return (await this.getMany(keys)).map((value) => value !== undefined);
  }

  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const ttlMs = ttl === 0 ? undefined : (ttl ?? undefined);
    const entries = this.#entries;
    try {
      // A value that has already expired still replaces the one before it.
      if (value === undefined || (ttlMs ?? 0) < 0) await entries.delete(keyOf(key));
      else await entries.set(keyOf(key), value, { ttlMs });
      return true;
    } catch (error) {
      // The `wrap` of other caches ends with a `set`, and must not fail after its loader has succeeded.
      if (!hasCode(error, 'TOO_LARGE')) throw error;
      await entries.deleteMany(storedKeys([key]));
      this.#root[NOTE_UNKEPT]?.(error as CoveyError);
      return false;
    }
  }

  async setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<boolean[]> {
    for (const entry of checkBatch('entries', entries)) checkOptions('an entry of setMany', entry, ENTRY_FIELDS);
    const writes = entries.map(async ({ key, value, ttl }) => this.set(key, value, ttl));
    // All writes end before a failure is reported, so that none can land after the caller has reacted to it.
    await Promise.allSettled(writes);
    return Promise.all(writes);
  }

  async delete(key: string): Promise<boolean> {
    return this.deleteMany([key]);
  }

  async deleteMany(keys: string[]): Promise<boolean> {
    const entries = this.#entries;
    const stored = storedKeys(keys);
    // The read only decides the result. If it fails, as for an entry that cannot be decoded, the delete must still
    // happen.
    const values = await entries.getMany(stored).catch(() => [undefined]);
    await entries.deleteMany(stored);
    return stored.length === keys.length && values.every((value) => value !== undefined);
  }

  async clear(): Promise<void> {
    await this.#entries.clear();
  }

  async disconnect(): Promise<void> {}

  on(): this {
    return this;
  }
}

/** Nothing is stored under such a key. */
function isTooLong(key: string): boolean {
  return typeof key === 'string' && key.length >= MAX_KEY_LENGTH;
}

function storedKeys(keys: string[]): string[] {
  return checkBatch('keys', keys)
    .filter((key) => !isTooLong(key))
    .map(keyOf);
}

function keyOf(key: string): string {
  return marked('key', key, MAX_KEY_LENGTH);
}

/** Puts a colon before a key or namespace, because Keyv allows the empty string and the cache does not. */
function marked(name: string, text: unknown, maxLength: number): string {
  if (typeof text !== 'string') throw invalid(name, 'a string', text);
  if (text.length < maxLength) return `:${text}`;
  throw new CoveyError(
    'TOO_LARGE',
    `${name} ${show(text)} has ${text.length} characters; the limit is ${maxLength - 1}.`,
  );
}

function checkBatch<T>(name: string, items: T[]): T[] {
  if (!Array.isArray(items)) throw invalid(name, 'an array', items);
  if (items.length <= MAX_BATCH_KEYS) return items;
  throw new CoveyError('TOO_LARGE', `${name} has ${items.length} items; the limit is ${MAX_BATCH_KEYS}.`);
}
