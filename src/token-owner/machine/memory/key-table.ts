/** How many of the latest removals keep their place. */
const VACANCIES = 1024;

/**
 * A large map from keys to slots, which stays fast when one key is removed and added again and again.
 *
 * V8 leaves a hole in a `Map` for each deleted key, on that key's chain, until the table is next rebuilt, and a large table
 * seldom is. So after a hot key has been invalidated a thousand times, every lookup of it walks a thousand holes. `vacate`
 * leaves the key in the map with a mark instead, and deletes it only if it has not come back many removals later.
 */
export class KeyTable {
  /** A negative number marks a vacancy, and gives its place in `#vacated`. */
  readonly #map = new Map<string, number>();
  readonly #vacated: string[] = [];
  #next = 0;

  get(key: string): number | undefined {
    const slot = this.#map.get(key);
    return slot !== undefined && slot < 0 ? undefined : slot;
  }

  set(key: string, slot: number): void {
    this.#map.set(key, slot);
  }

  /** Removes a key that is unlikely to come back soon. */
  delete(key: string): void {
    this.#map.delete(key);
  }

  /** Removes a key that may well come back. */
  vacate(key: string): void {
    const place = this.#next;
    const oldest = this.#vacated[place];
    if (oldest !== undefined && this.#map.get(oldest) === ~place) this.#map.delete(oldest);
    this.#vacated[place] = key;
    this.#map.set(key, ~place);
    this.#next = (place + 1) % VACANCIES;
  }

  /** It is safe to change the table while iterating. */
  *[Symbol.iterator](): Generator<[string, number]> {
    for (const entry of this.#map) if (entry[1] >= 0) yield entry;
  }
}
