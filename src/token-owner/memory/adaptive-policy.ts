import { Ghosts } from './ghosts.js';
import type { Policy } from './policy.js';

/** The weight of an entry used once, 2 or 3 times, 4 to 7 times, and more often. A scan's entries go first. */
const FREQUENCY_WEIGHTS = [1, 1 / 6, 1 / 12, 1 / 24];
const LEVELS = FREQUENCY_WEIGHTS.length;
/** How many peer hits one load is taken to be worth. */
const LOAD_COST = 8;
const MIN_DUPLICATE_WEIGHT = 1;
const MAX_DUPLICATE_WEIGHT = 2000;

/**
 * Priority LRU that also weighs frequency, and finds the paper's W by itself.
 *
 * Memory spent on a duplicate saves peer hits; spent on a last copy it saves loads. Each kind of eviction is remembered
 * for a while, and a request for a remembered key is a regret. W moves until the two regrets cost the same.
 */
export class AdaptivePolicy implements Policy {
  readonly queues = 2 * LEVELS;
  readonly ownerKeepsCopy = false;
  readonly forwarding = 'to-idlest';
  /** Between equally busy nodes, moving a master would cost three messages and gain almost nothing. */
  readonly forwardingMargin = 1.5;
  readonly #duplicates = new Ghosts();
  readonly #lastCopies = new Ghosts();
  #duplicateWeight = 4;
  #step = 0;

  queueOf(master: boolean, uses: number): number {
    return (master ? 0 : LEVELS) + Math.min(LEVELS - 1, 31 - Math.clz32(uses | 1));
  }

  weightOf(queue: number): number {
    return (FREQUENCY_WEIGHTS[queue % LEVELS] as number) * (queue < LEVELS ? 1 : this.#duplicateWeight);
  }

  duplicateEvicted(key: string, entries: number): void {
    this.#duplicates.add(key, this.#remember(entries));
  }

  lastCopyEvicted(key: string, entries: number): void {
    this.#lastCopies.add(key, this.#remember(entries));
  }

  missedLocally(key: string): void {
    if (this.#duplicates.take(key)) this.#adjust(-1);
  }

  missedEverywhere(key: string): number {
    if (!this.#lastCopies.take(key)) return 1;
    this.#adjust(LOAD_COST);
    return 2;
  }

  /** How many evictions to remember. The larger the cache, the more regrets it takes to move W. */
  #remember(entries: number): number {
    const size = Math.max(64, entries);
    this.#step = 2 / size;
    return size;
  }

  #adjust(regret: number): void {
    const weight = this.#duplicateWeight * Math.exp(regret * this.#step);
    this.#duplicateWeight = Math.min(MAX_DUPLICATE_WEIGHT, Math.max(MIN_DUPLICATE_WEIGHT, weight));
  }
}
