/** A map is copied after this many additions, and only while it is smaller than that, so the copy costs little for each. */
const RENEW_AFTER = 1024;

/**
 * A `Map` for things that come and go all the time, such as the keys that are being loaded.
 *
 * V8 gives such a `Map` a new table every few dozen changes. Once one table has reached the old generation, which a quiet
 * moment is enough for, all later ones are made there too. Each then keeps its contents alive until the next major collection,
 * so objects that should die young are copied twice and traced. A fresh `Map` starts in the young generation again.
 */
export class BusyMap<K, V> {
  #map = new Map<K, V>();
  #additions = 0;
  /** Iterations under way. They would go on in the old `Map`, and miss later changes. */
  #iterations = 0;

  get size(): number {
    return this.#map.size;
  }

  get(key: K): V | undefined {
    return this.#map.get(key);
  }

  has(key: K): boolean {
    return this.#map.has(key);
  }

  set(key: K, value: V): void {
    if (++this.#additions > RENEW_AFTER && this.#iterations === 0) {
      this.#additions = 0;
      if (this.#map.size < RENEW_AFTER) this.#map = new Map(this.#map);
    }
    this.#map.set(key, value);
  }

  delete(key: K): boolean {
    return this.#map.delete(key);
  }

  /** Oldest first. As with a `Map`, it skips what is deleted meanwhile and reaches what is added. */
  *values(): Generator<V> {
    this.#iterations++;
    try {
      yield* this.#map.values();
    } finally {
      this.#iterations--;
    }
  }
}
