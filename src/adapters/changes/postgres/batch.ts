import type { Invalidation } from '../../../core/change-feed.js';

/** A batch that would name more keys and tags than this clears the cache instead. An UPDATE names each of its own twice. */
const MAX_NAMES = 20_000;
const EVERYTHING: readonly Invalidation[] = [{}];

/** What some transactions make stale, in bounded memory. */
export class Batch {
  /** Whether the whole cache is stale, so that further rows need not be looked at. */
  clears = false;
  #invalidations: Invalidation[] = [];
  #names = 0;

  get invalidations(): readonly Invalidation[] {
    return this.clears ? EVERYTHING : this.#invalidations;
  }

  add(invalidations: readonly Invalidation[]): void {
    for (const invalidation of invalidations) {
      // What a mapping returned has not been checked yet. The cache does that.
      this.#names += Math.max(1, (invalidation?.keys?.length ?? 0) + (invalidation?.tags?.length ?? 0));
      if (this.#names > MAX_NAMES) this.clear();
      if (this.clears) return;
      this.#invalidations.push(invalidation);
    }
  }

  clear(): void {
    this.clears = true;
    this.#invalidations = [];
  }
}
