import { FLOATS, Float, type Slots, WORDS, Word } from './slots.js';

/** Each place in a heap has this many below it. A shallow heap has fewer entries to move when its head is taken. */
const BRANCHES = 4;

/**
 * Slots in several queues, each a heap with the longest idle on top. They are heaps rather than lists so that a forwarded
 * entry can take the place that its age gives it, and so that a hit need not move anything.
 */
export class Queues {
  readonly #heaps: number[][];
  readonly #slots: Slots;

  constructor(count: number, slots: Slots) {
    this.#heaps = Array.from({ length: count }, () => []);
    this.#slots = slots;
  }

  first(queue: number): number | undefined {
    const heap = this.#heaps[queue] as number[];
    return heap.length > 0 ? heap[0] : undefined;
  }

  has(slot: number, queue: number): boolean {
    return this.#heaps[queue]?.[this.#positionOf(slot)] === slot;
  }

  /** The time under which the slot was filed. */
  timeOf(slot: number): number {
    return this.#slots.floats[slot * FLOATS + Float.FiledAt] as number;
  }

  add(slot: number, queue: number, time: number): void {
    const heap = this.#heaps[queue] as number[];
    this.#slots.floats[slot * FLOATS + Float.FiledAt] = time;
    heap.push(slot);
    this.#place(heap, slot, heap.length - 1);
  }

  remove(slot: number, queue: number): void {
    const heap = this.#heaps[queue] as number[];
    const last = heap.pop() as number;
    if (last !== slot) this.#place(heap, last, this.#positionOf(slot));
  }

  #positionOf(slot: number): number {
    return this.#slots.words[slot * WORDS + Word.Position] as number;
  }

  /** Puts `slot` where it belongs, starting from the hole at `start`. */
  #place(heap: number[], slot: number, start: number): void {
    const { words } = this.#slots;
    const time = this.timeOf(slot);
    let hole = start;
    while (hole > 0) {
      const above = ((hole - 1) / BRANCHES) | 0;
      const parent = heap[above] as number;
      if (this.timeOf(parent) <= time) break;
      heap[hole] = parent;
      words[parent * WORDS + Word.Position] = hole;
      hole = above;
    }
    for (let first = BRANCHES * hole + 1; first < heap.length; first = BRANCHES * hole + 1) {
      let earliest = hole;
      let earliestTime = time;
      for (let child = first; child < first + BRANCHES && child < heap.length; child++) {
        const childTime = this.timeOf(heap[child] as number);
        if (childTime >= earliestTime) continue;
        earliest = child;
        earliestTime = childTime;
      }
      if (earliest === hole) break;
      heap[hole] = heap[earliest] as number;
      words[(heap[hole] as number) * WORDS + Word.Position] = hole;
      hole = earliest;
    }
    heap[hole] = slot;
    words[slot * WORDS + Word.Position] = hole;
  }
}
