import { invalid } from '../../core/arguments.js';
import { CoveyError, hasCode, reasonOf, show } from '../../core/errors.js';
import type { LoadOptions, SourceOptions } from '../api.js';
import { MAX_GATHERED_TAGS, MAX_VALUE_BYTES } from '../limits.js';
import type { CacheItem } from '../machine/inputs.js';
import { chargeFor } from '../machine/memory/entries.js';
import { mergeTags } from '../machine/memory/tag-index.js';
import type { Config } from '../machine/settings.js';
import { checkTags } from './keys.js';

/** What the items of all keyspaces share. */
export interface ItemSettings extends Pick<Config<unknown>, 'codec' | 'maxBytes'> {
  random(): number;
  onUnkept(tooLarge?: CoveyError): void;
}

/** Makes what the machine stores out of what the application gives: a checked copy, with its size, lifetime and tags. */
export class Items<V> {
  readonly #settings: ItemSettings;
  readonly #source: SourceOptions<V>;

  constructor(settings: ItemSettings, source: SourceOptions<V>) {
    this.#settings = settings;
    this.#source = source;
  }

  /** For a call with rules of its own. Its lifetimes come before the source's, and its tags are added to the source's. */
  forCall({ ttlMs, ttlFor, tagsFor }: LoadOptions<V>): Items<V> {
    const source = this.#source;
    return new Items(this.#settings, {
      ...source,
      ttlFor: (value, key) => ttlFor?.(value, key) ?? ttlMs ?? source.ttlFor?.(value, key),
      tagsFor: (value, key) => [...tagsBy(tagsFor, value, key), ...tagsBy(source.tagsFor, value, key)],
    });
  }

  /** The codec makes the copy, so that this node serves exactly what any other would. */
  make(key: string, value: V, ttlMs: number | undefined, named: readonly string[] | undefined): CacheItem<V> {
    if (value === undefined) {
      throw new CoveyError('INVALID_ARGUMENT', `the value of ${show(key)} is undefined. Use delete to remove a key.`);
    }
    const { codec, maxBytes } = this.#settings;
    let bytes: number;
    let copy: V;
    try {
      ({ value: copy, bytes } = codec.copy(value) as { value: V; bytes: number });
    } catch (cause) {
      const code = cause instanceof CoveyError ? cause.code : 'INVALID_ARGUMENT';
      throw new CoveyError(code, `cannot store ${show(key)}: ${reasonOf(cause).replace(`${code}: `, '')}`, { cause });
    }
    const { tagsFor } = this.#source;
    const tags = tagsFor ? mergeTags(named, checkTags(tagsBy(tagsFor, copy, key))) : named;
    const charge = chargeFor(key, bytes, tags);
    if (bytes > MAX_VALUE_BYTES || charge > maxBytes) {
      const limit = charge > maxBytes ? `maxBytes is ${maxBytes}` : `the limit is ${MAX_VALUE_BYTES}`;
      throw new CoveyError('TOO_LARGE', `cannot store ${show(key)}: it takes ${charge} bytes, and ${limit}.`);
    }
    // Updates would otherwise add their values' tags for ever, and dropping one would let a purge miss the entry.
    const lifetimeMs =
      tagsFor && tags && tags.length > MAX_GATHERED_TAGS ? 0 : (ttlMs ?? this.#defaultTtlMs(copy, key));
    return { value: copy, bytes, tags, ttlMs: this.#jitter(lifetimeMs) };
  }

  /** A copy that nobody else has. Freezing does not stop changes to a Map, Set, Date or bytes. */
  unshared(value: V | undefined): V | undefined {
    const { codec } = this.#settings;
    return typeof value === 'object' && value !== null ? (codec.decode(codec.encodeCopy(value)) as V) : value;
  }

  /** For what a loader gave. Undefined if there is nothing to keep or to return. */
  loaded(
    key: string,
    value: V | undefined,
    ttlMs: number | undefined,
    tags: readonly string[] | undefined,
  ): CacheItem<V> | undefined {
    if (value === undefined) {
      const { notFoundTtlMs } = this.#source;
      return notFoundTtlMs ? { value, tags, ttlMs: this.#jitter(notFoundTtlMs) } : undefined;
    }
    try {
      const item = this.make(key, value, ttlMs, tags);
      if (item.ttlMs === 0) this.#settings.onUnkept();
      return item;
    } catch (error) {
      if (!hasCode(error, 'TOO_LARGE')) throw error;
      this.#settings.onUnkept(error as CoveyError);
      // Its tags still decide which of the waiting readers may have it.
      return { value, bytes: 0, tags: tagsBy(this.#source.tagsFor, value, key), ttlMs: 0 };
    }
  }

  #defaultTtlMs(value: V, key: string): number {
    const chosen = this.#source.ttlFor?.(value, key);
    if (chosen === undefined) return this.#source.ttlMs ?? Infinity;
    if (typeof chosen === 'number' && !Number.isNaN(chosen)) return Math.max(0, chosen);
    throw invalid('what ttlFor returns', 'a number or undefined', chosen);
  }

  #jitter(ttlMs: number): number {
    const { ttlJitter } = this.#source;
    return ttlJitter ? ttlMs * (1 - ttlJitter * this.#settings.random()) : ttlMs;
  }
}

function tagsBy<V>(tagsFor: SourceOptions<V>['tagsFor'], value: V, key: string): readonly string[] {
  const tags = tagsFor?.(value, key) ?? [];
  if (Array.isArray(tags)) return tags;
  throw invalid('what tagsFor returns', 'an array or undefined', tags);
}
