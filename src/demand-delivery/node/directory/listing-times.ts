import { setNewest, trimOldest } from '../../../core/recency.js';

const MAX_DOUBLINGS = 6;
const MAX_DIRECTORIES = 10_000;

/**
 * How long each directory's listing may take. An origin shows no progress within a listing, and one that asks about
 * every file needs minutes for a large directory. So a listing that runs out of time gets twice as long from then on.
 */
export class ListingTimes {
  readonly #firstMs: number;
  readonly #doublings = new Map<string, number>();

  constructor(firstMs: number) {
    this.#firstMs = firstMs;
  }

  limitMs(path: string): number {
    return this.#firstMs * 2 ** (this.#doublings.get(path) ?? 0);
  }

  extend(path: string): void {
    const doublings = Math.min(MAX_DOUBLINGS, 1 + (this.#doublings.get(path) ?? 0));
    setNewest(this.#doublings, path, doublings);
    trimOldest(this.#doublings, MAX_DIRECTORIES);
  }
}
