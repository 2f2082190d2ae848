import { grownLength } from '../../../core/arrays.js';
import { FLOATS, Float, type Slots, WORDS, Word } from './slots.js';

/** Each place in a heap has this many below it. A shallow heap has fewer entries to move when its head is taken. */
const BRANCHES = 4;

/** The first `size` of `places` hold slots. A typed array takes half the memory of a plain one. */
interface Heap {
  places: Int32Array;
  size: number;
}

function resize(heap: Heap): void {
  const places = new Int32Array(grownLength(heap.size));
  places.set(heap.places.subarray(0, heap.size));
  heap.places = places;
}

/**
 * Slots in several queues, each a heap with the longest idle on top. They are heaps rather than lists so that a forwarded
 * entry can take the place that its age gives it, and so that a hit need not move anything.
 */
export class Queues {
  readonly #heaps: Heap[];
  readonly #slots: Slots;

  constructor(count: number, slots: Slots) {
    this.#heaps = Array.from({ length: count }, () => ({ places: new Int32Array(0), size: 0 }));
    this.#slots = slots;
  }

  first(queue: number): number | undefined {
    const heap = this.#heaps[queue] as Heap;
    return heap.size > 0 ? heap.places[0] : undefined;
  }

  has(slot: number, queue: number): boolean {
    const [heap, position] = [this.#heaps[queue] as Heap, this.#positionOf(slot)];
    return position < heap.size && heap.places[position] === slot;
  }

  /** The time under which the slot was filed. */
  timeOf(slot: number): number {
    return this.#slots.floats[slot * FLOATS + Float.FiledAt] as number;
  }

  add(slot: number, queue: number, time: number): void {
    const heap = this.#heaps[queue] as Heap;
    this.#slots.floats[slot * FLOATS + Float.FiledAt] = time;
    if (heap.size === heap.places.length) resize(heap);
    this.#place(heap, slot, heap.size++);
  }

  remove(slot: number, queue: number): void {
    const heap = this.#heaps[queue] as Heap;
    const last = heap.places[--heap.size] as number;
    if (last !== slot) this.#place(heap, last, this.#positionOf(slot));
    // Entries move between queues, so room that one no longer needs must not stay taken.
    if (heap.places.length > 2 * grownLength(heap.size)) resize(heap);
  }

  #positionOf(slot: number): number {
    return this.#slots.words[slot * WORDS + Word.Position] as number;
  }

  /** Puts `slot` where it belongs, starting from the hole at `start`. */
  #place({ places, size }: Heap, slot: number, start: number): void {
    const { words } = this.#slots;
    const time = this.timeOf(slot);
    let hole = start;
    while (hole > 0) {
      const above = ((hole - 1) / BRANCHES) | 0;
      const parent = places[above] as number;
      if (this.timeOf(parent) <= time) break;
      places[hole] = parent;
      words[parent * WORDS + Word.Position] = hole;
      hole = above;
    }
    for (let first = BRANCHES * hole + 1; first < size; first = BRANCHES * hole + 1) {
      let earliest = hole;
      let earliestTime = time;
      for (let child = first; child < first + BRANCHES && child < size; child++) {
        const childTime = this.timeOf(places[child] as number);
        if (childTime >= earliestTime) continue;
        earliest = child;
        earliestTime = childTime;
      }
      if (earliest === hole) break;
      places[hole] = places[earliest] as number;
      words[(places[hole] as number) * WORDS + Word.Position] = hole;
      hole = earliest;
    }
    places[hole] = slot;
    words[slot * WORDS + Word.Position] = hole;
  }
}
