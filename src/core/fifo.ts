const MIN_CAPACITY = 16;
/** A queue that has been longer than this gives its memory back when it is next empty. */
const KEPT_CAPACITY = 1024;

/** A first-in, first-out queue whose `shift` takes constant time at any length, which an array's does not. */
export class Fifo<T> {
  /** A ring whose size is a power of two, or zero before the first item. */
  #items: (T | undefined)[] = [];
  #head = 0;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  /** The item `offset` places from the front. */
  at(offset: number): T | undefined {
    return offset < this.#length ? this.#items[(this.#head + offset) & (this.#items.length - 1)] : undefined;
  }

  push(item: T): void {
    if (this.#length === this.#items.length) this.#grow();
    this.#items[(this.#head + this.#length++) & (this.#items.length - 1)] = item;
  }

  shift(): T | undefined {
    if (this.#length === 0) return undefined;
    const item = this.#items[this.#head];
    this.#items[this.#head] = undefined;
    this.#head = --this.#length === 0 ? 0 : (this.#head + 1) & (this.#items.length - 1);
    if (this.#length === 0 && this.#items.length > KEPT_CAPACITY) this.#items = [];
    return item;
  }

  #grow(): void {
    const larger = new Array<T | undefined>(Math.max(MIN_CAPACITY, 2 * this.#length)).fill(undefined);
    for (let offset = 0; offset < this.#length; offset++) larger[offset] = this.at(offset);
    this.#items = larger;
    this.#head = 0;
  }
}
