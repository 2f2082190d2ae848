import { invalid } from '../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../core/errors.js';
import type { SourceOptions } from '../api.js';
import { MAX_VALUE_BYTES } from '../limits.js';
import type { CacheItem } from '../machine/inputs.js';
import { chargeFor } from '../machine/memory/entries.js';
import type { Config } from '../machine/settings.js';
import { checkTtl } from './options.js';

/** Makes what the machine stores out of what the application gives: a checked copy, with its size and lifetime. */
export class Items<V> {
  readonly #config: Pick<Config<unknown>, 'codec' | 'maxBytes'>;
  readonly #source: SourceOptions<V>;
  readonly #random: () => number;

  constructor(config: Pick<Config<unknown>, 'codec' | 'maxBytes'>, source: SourceOptions<V>, random: () => number) {
    this.#config = config;
    this.#source = source;
    this.#random = random;
  }

  /** The copy goes through the codec, so that this node serves exactly what any other would. */
  make(key: string, value: V, ttlMs: number | undefined, tags: readonly string[] | undefined): CacheItem<V> {
    if (value === undefined) {
      throw new CoveyError('INVALID_ARGUMENT', `the value of ${show(key)} is undefined. Use delete to remove a key.`);
    }
    const { codec, maxBytes } = this.#config;
    let bytes: Uint8Array;
    let copy: V;
    try {
      bytes = codec.encode(value);
      if (!ArrayBuffer.isView(bytes)) throw invalid('what the codec encodes', 'a Uint8Array', bytes);
      copy = codec.decode(bytes) as V;
    } catch (cause) {
      const code = cause instanceof CoveyError ? cause.code : 'INVALID_ARGUMENT';
      throw new CoveyError(code, `cannot store ${show(key)}: ${reasonOf(cause).replace(`${code}: `, '')}`, { cause });
    }
    const charge = chargeFor(key, bytes.length, tags);
    if (bytes.length > MAX_VALUE_BYTES || charge > maxBytes) {
      const limit = charge > maxBytes ? `maxBytes is ${maxBytes}` : `the limit is ${MAX_VALUE_BYTES}`;
      throw new CoveyError('TOO_LARGE', `cannot store ${show(key)}: it takes ${charge} bytes, and ${limit}.`);
    }
    return { value: copy, bytes: bytes.length, tags, ttlMs: this.#jitter(ttlMs ?? this.#defaultTtlMs(copy, key)) };
  }

  /** A copy that nobody else has. Freezing does not stop changes to a Map, Set, Date or bytes. */
  unshared(value: V | undefined): V | undefined {
    const { codec } = this.#config;
    return typeof value === 'object' && value !== null ? (codec.decode(codec.encode(value)) as V) : value;
  }

  /** For what a loader gave. Undefined if there is nothing to keep. */
  loaded(
    key: string,
    value: V | undefined,
    ttlMs: number | undefined,
    tags: readonly string[] | undefined,
  ): CacheItem<V> | undefined {
    if (value !== undefined) return this.make(key, value, ttlMs, tags);
    const { notFoundTtlMs } = this.#source;
    return notFoundTtlMs ? { value, tags, ttlMs: this.#jitter(notFoundTtlMs) } : undefined;
  }

  #defaultTtlMs(value: V, key: string): number {
    const chosen = this.#source.ttlFor?.(value, key);
    return chosen === undefined ? (this.#source.ttlMs ?? Infinity) : checkTtl('what ttlFor returns', chosen);
  }

  #jitter(ttlMs: number): number {
    const { ttlJitter } = this.#source;
    return ttlJitter ? ttlMs * (1 - ttlJitter * this.#random()) : ttlMs;
  }
}
