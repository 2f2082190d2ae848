interface Entry<Key> {
  readonly key: Key;
  at: number;
  /** Breaks ties, so that keys due at one time come out in the order in which they were set. */
  order: number;
  index: number;
}

/** Keys by the time at which each is due: an indexed binary heap, from which a machine takes its `deadline`. */
export class DeadlineQueue<Key> {
  readonly #heap: Entry<Key>[] = [];
  readonly #byKey = new Map<Key, Entry<Key>>();
  #count = 0;

  /** When the first key is due. */
  get next(): number | undefined {
    return this.#heap[0]?.at;
  }

  /** The key that is due first. */
  get first(): Key | undefined {
    return this.#heap[0]?.key;
  }

  get size(): number {
    return this.#heap.length;
  }

  has(key: Key): boolean {
    return this.#byKey.has(key);
  }

  /** Makes `key` due at `at`, in place of any time that it had. */
  set(key: Key, at: number): void {
    let entry = this.#byKey.get(key);
    if (!entry) {
      entry = { key, at, order: 0, index: this.#heap.length };
      this.#byKey.set(key, entry);
      this.#heap.push(entry);
    }
    entry.at = at;
    entry.order = this.#count++;
    this.#sift(entry);
  }

  delete(key: Key): void {
    const entry = this.#byKey.get(key);
    if (!entry) return;
    this.#byKey.delete(key);
    const last = this.#heap.pop();
    if (!last || last === entry) return;
    last.index = entry.index;
    this.#sift(last);
  }

  /** Removes and returns the first key if it is due. */
  takeDue(now: number): Key | undefined {
    const first = this.#heap[0];
    if (!first || first.at > now) return undefined;
    this.delete(first.key);
    return first.key;
  }

  /** Removes and yields each key that is due, earliest first. */
  *due(now: number): Generator<Key> {
    for (let key = this.takeDue(now); key !== undefined; key = this.takeDue(now)) yield key;
  }

  #sift(moving: Entry<Key>): void {
    const heap = this.#heap;
    for (;;) {
      const parent = moving.index > 0 ? heap[(moving.index - 1) >> 1] : undefined;
      const left = heap[2 * moving.index + 1];
      const right = heap[2 * moving.index + 2];
      const child = left && right && precedes(right, left) ? right : left;
      const other = parent && precedes(moving, parent) ? parent : child && precedes(child, moving) ? child : undefined;
      if (!other) break;
      const vacated = moving.index;
      moving.index = other.index;
      other.index = vacated;
      heap[vacated] = other;
    }
    heap[moving.index] = moving;
  }
}

function precedes<Key>(a: Entry<Key>, b: Entry<Key>): boolean {
  return a.at < b.at || (a.at === b.at && a.order < b.order);
}
