const RING_SIZE = 256;

/**
 * A map from ids to things that live briefly, such as pending calls. Ids that count up fall on different places of a ring.
 *
 * That needs no hashing, and unlike a `Map` it leaves no discarded tables behind: see `BusyMap`.
 */
export class IdTable<V> {
  size = 0;
  readonly #ids = new Float64Array(RING_SIZE);
  readonly #values: (V | undefined)[] = new Array(RING_SIZE).fill(undefined);
  /** The ids whose place in the ring a later id has taken. */
  readonly #displaced = new Map<number, V>();

  get(id: number): V | undefined {
    const place = id & (RING_SIZE - 1);
    const value = this.#ids[place] === id ? this.#values[place] : undefined;
    return value ?? (this.#displaced.size > 0 ? this.#displaced.get(id) : undefined);
  }

  set(id: number, value: V): void {
    this.delete(id);
    const place = id & (RING_SIZE - 1);
    const earlier = this.#values[place];
    if (earlier !== undefined) this.#displaced.set(this.#ids[place] as number, earlier);
    this.#ids[place] = id;
    this.#values[place] = value;
    this.size++;
  }

  delete(id: number): void {
    const place = id & (RING_SIZE - 1);
    if (this.#ids[place] === id && this.#values[place] !== undefined) this.#values[place] = undefined;
    else if (this.#displaced.size === 0 || !this.#displaced.delete(id)) return;
    this.size--;
  }

  /** In ascending order. */
  ids(): number[] {
    const inRing = [...this.#ids].filter((_, place) => this.#values[place] !== undefined);
    return [...this.#displaced.keys(), ...inRing].sort((a, b) => a - b);
  }
}
