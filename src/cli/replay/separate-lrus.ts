import type { Request } from './requests.js';
import { Source } from './source.js';

export interface Counts {
  localHits: number;
  peerHits: number;
  loads: number;
  staleReads: number;
}

/** A model of what a fleet does without Covey: each node has an LRU, and a write clears only the writer's copy. */
export class SeparateLrus {
  readonly counts: Counts = { localHits: 0, peerHits: 0, loads: 0, staleReads: 0 };
  readonly #source = new Source();
  readonly #lrus: Lru[];
  #served = 0;

  constructor(nodes: number, entries: number) {
    this.#lrus = Array.from({ length: nodes }, () => new Lru(entries));
  }

  /** Gives the request to the next node, round-robin. */
  serve({ type, key }: Request): void {
    const lru = this.#lrus[this.#served++ % this.#lrus.length];
    const cached = lru?.take(key);
    if (type === 'write') {
      this.#source.write(key)();
      return;
    }
    const value = cached ?? this.#source.read(key);
    lru?.put(key, value);
    this.counts[cached === undefined ? 'loads' : 'localHits']++;
    if (!this.#source.beginRead(key)(value)) this.counts.staleReads++;
  }
}

class Lru {
  readonly #capacity: number;
  readonly #entries = new Map<string, string>();
  /**
   * The iterator that finds the oldest key. It is reused, since a new one must step over every deleted slot. `take`
   * drops it after a long time without evictions, when it would keep the Map's old tables in memory.
   */
  #oldestFirst: Iterator<string> | undefined;
  #takenSinceEviction = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  take(key: string): string | undefined {
    const value = this.#entries.get(key);
    if (this.#entries.delete(key) && ++this.#takenSinceEviction > this.#capacity) this.#oldestFirst = undefined;
    return value;
  }

  put(key: string, value: string): void {
    this.#entries.set(key, value);
    if (this.#entries.size <= this.#capacity) return;
    this.#oldestFirst ??= this.#entries.keys();
    this.#entries.delete(this.#oldestFirst.next().value);
    this.#takenSinceEviction = 0;
  }
}
