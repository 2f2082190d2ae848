/** Each node of the tree covers 2 to this power of the nodes, or slots, below it. */
const FAN_BITS = 5;
/** Enough for 2^25 slots, which is more than `MAX_ENTRIES`. */
const LEVELS = 5;

/**
 * Finds expired entries without looking at the others, at a quarter of a byte for each entry.
 *
 * It is a tree over the slots, in which each node has a time before which no entry below it expires. Removing or replacing
 * an entry does not touch it, so a time may be too early. That is corrected when it comes.
 */
export class Expiries {
  /** From the nodes just above the slots up to the root. */
  readonly #levels: number[][] = Array.from({ length: LEVELS }, () => []);
  #budget = 0;

  /** No entry expires before this. */
  get earliest(): number {
    return this.#levels[LEVELS - 1]?.[0] ?? Number.POSITIVE_INFINITY;
  }

  add(slot: number, expiresAt: number): void {
    let index = slot;
    for (let level = 0; level < LEVELS; level++) {
      const times = this.#levels[level] as number[];
      index >>= FAN_BITS;
      while (times.length <= index) times.push(Number.POSITIVE_INFINITY);
      if (expiresAt >= (times[index] as number)) return;
      times[index] = expiresAt;
    }
  }

  /**
   * Calls `inspect` for about `budget` slots at most, among which are those that expire by `time`. It must remove such an
   * entry, and return when what is left in the slot expires.
   */
  collect(time: number, budget: number, inspect: (slot: number) => number): void {
    this.#budget = budget;
    this.#visit(LEVELS - 1, 0, time, inspect);
  }

  #visit(level: number, index: number, time: number, inspect: (slot: number) => number): number {
    const times = this.#levels[level] as number[];
    const known = times[index] ?? Number.POSITIVE_INFINITY;
    if (known > time || this.#budget <= 0) return known;
    let earliest = Number.POSITIVE_INFINITY;
    for (let below = index << FAN_BITS; below < (index + 1) << FAN_BITS; below++) {
      earliest = Math.min(earliest, level === 0 ? inspect(below) : this.#visit(level - 1, below, time, inspect));
    }
    if (level === 0) this.#budget -= 1 << FAN_BITS;
    times[index] = earliest;
    return earliest;
  }
}
