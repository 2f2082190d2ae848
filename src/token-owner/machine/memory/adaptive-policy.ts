import { Ghosts } from './ghosts.js';
import type { Policy } from './policy.js';

/** The weight of an entry used once, 2 or 3 times, 4 to 7 times, and more often. A scan's entries go first. */
const FREQUENCY_WEIGHTS = [1, 1 / 3, 1 / 12, 1 / 48];
const LEVELS = FREQUENCY_WEIGHTS.length;
/** How many peer hits one load is taken to be worth. */
const LOAD_COST = 8;
/** The share of the cache that counts as its margin: what a small change of W would have kept. */
const MARGIN = 1 / 16;
/** How far one regretted peer hit moves W, as a share of W. */
const STEP = 0.02;
const MIN_GHOSTS = 16;
const SHARED_GHOSTS = 4096;
const MIN_DUPLICATE_WEIGHT = 1;
const MAX_DUPLICATE_WEIGHT = 1500;

/**
 * Priority LRU that also weighs frequency, and finds the paper's W by itself.
 *
 * Memory spent on a duplicate saves peer hits; spent on a last copy it saves loads. The latest evictions of each kind
 * are remembered, and a request for one of those keys is a regret. W moves until the two regrets cost the same.
 */
export class AdaptivePolicy implements Policy {
  readonly queues = 2 * LEVELS;
  readonly ownerKeepsCopy = false;
  readonly mastersRestAtOwner = true;
  readonly alwaysSendsStatus = false;
  readonly forwarding = 'to-idlest';
  /** Between equally busy nodes, moving a master would cost three messages and gain almost nothing. */
  readonly forwardingMargin = 2;
  readonly #marginalDuplicates = new Ghosts();
  readonly #marginalLastCopies = new Ghosts();
  /** A longer memory of last copies. A key that returns from it has been used twice. */
  readonly #history = new Ghosts();
  readonly #removedWhileShared = new Ghosts();
  #duplicateWeight = 20;

  queueOf(master: boolean, uses: number): number {
    return (master ? 0 : LEVELS) + Math.min(LEVELS - 1, 31 - Math.clz32(uses | 1));
  }

  weightOf(queue: number): number {
    return (FREQUENCY_WEIGHTS[queue % LEVELS] as number) * (queue < LEVELS ? 1 : this.#duplicateWeight);
  }

  duplicateEvicted(key: string, entries: number): void {
    this.#marginalDuplicates.add(key, ghostsFor(entries * MARGIN));
  }

  lastCopyEvicted(key: string, entries: number): void {
    this.#marginalLastCopies.add(key, ghostsFor(entries * MARGIN));
    this.#history.add(key, ghostsFor(entries));
  }

  missedLocally(key: string): void {
    if (this.#marginalDuplicates.take(key)) this.#adjust(-1);
  }

  missedEverywhere(key: string): { uses: number; narrowly: boolean; shared: boolean } {
    const uses = this.#history.take(key) ? 2 : 1;
    return { uses, narrowly: this.#marginalLastCopies.take(key), shared: this.#removedWhileShared.take(key) };
  }

  sharedKeyRemoved(key: string): void {
    this.#removedWhileShared.add(key, SHARED_GHOSTS);
  }

  /** The reader has the regret, not the owner: it is the nodes that read which hold duplicates. */
  missedNarrowly(): void {
    this.#adjust(LOAD_COST);
  }

  #adjust(regret: number): void {
    const weight = this.#duplicateWeight * Math.exp(regret * STEP);
    this.#duplicateWeight = Math.min(MAX_DUPLICATE_WEIGHT, Math.max(MIN_DUPLICATE_WEIGHT, weight));
  }
}

function ghostsFor(entries: number): number {
  return Math.max(MIN_GHOSTS, Math.ceil(entries));
}
