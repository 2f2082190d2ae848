import { hashText } from '../../../core/hash.js';

/** Remembers roughly the last `size` keys that were evicted, in four bytes each. A newer key overwrites its bucket. */
export class Ghosts {
  #buckets = new Int32Array(0);

  add(key: string, size: number): void {
    if (size > 2 * this.#buckets.length) this.#buckets = new Int32Array(size);
    const hash = hashText(key);
    this.#buckets[(hash >>> 1) % this.#buckets.length] = hash | 1;
  }

  /** Whether the key is remembered. It is then forgotten. */
  take(key: string): boolean {
    if (this.#buckets.length === 0) return false;
    const hash = hashText(key);
    const bucket = (hash >>> 1) % this.#buckets.length;
    if (this.#buckets[bucket] !== (hash | 1)) return false;
    this.#buckets[bucket] = 0;
    return true;
  }
}
