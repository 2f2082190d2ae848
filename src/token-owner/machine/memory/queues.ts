import { widen } from './columns.js';

/**
 * Slots in several queues, each a binary heap with the longest idle on top. They are heaps rather than lists so that a
 * forwarded entry can take the place that its age gives it, and so that a hit need not move anything.
 */
export class Queues {
  readonly #heaps: number[][];
  #time = new Float64Array(0);
  #position = new Uint32Array(0);
  #queue = new Uint8Array(0);

  constructor(count: number) {
    this.#heaps = Array.from({ length: count }, () => []);
  }

  reserve(slots: number): void {
    this.#time = widen(this.#time, slots);
    this.#position = widen(this.#position, slots);
    this.#queue = widen(this.#queue, slots);
  }

  first(queue: number): number | undefined {
    return this.#heaps[queue]?.[0];
  }

  has(slot: number): boolean {
    return this.#heaps[this.#queue[slot] as number]?.[this.#position[slot] as number] === slot;
  }

  /** The time under which the slot was filed. */
  timeOf(slot: number): number {
    return this.#time[slot] as number;
  }

  add(slot: number, queue: number, time: number): void {
    const heap = this.#heaps[queue] as number[];
    this.#queue[slot] = queue;
    this.#time[slot] = time;
    heap.push(slot);
    this.#place(heap, slot, heap.length - 1);
  }

  remove(slot: number): void {
    const heap = this.#heaps[this.#queue[slot] as number] as number[];
    const last = heap.pop() as number;
    if (last !== slot) this.#place(heap, last, this.#position[slot] as number);
  }

  /** Puts `slot` where it belongs, starting from the hole at `start`. */
  #place(heap: number[], slot: number, start: number): void {
    const times = this.#time;
    const time = times[slot] as number;
    let hole = start;
    while (hole > 0) {
      const parent = heap[(hole - 1) >> 1] as number;
      if ((times[parent] as number) <= time) break;
      heap[hole] = parent;
      this.#position[parent] = hole;
      hole = (hole - 1) >> 1;
    }
    for (let child = 2 * hole + 1; child < heap.length; child = 2 * hole + 1) {
      const right = child + 1;
      if (right < heap.length && this.timeOf(heap[right] as number) < this.timeOf(heap[child] as number)) child = right;
      const earlier = heap[child] as number;
      if ((times[earlier] as number) >= time) break;
      heap[hole] = earlier;
      this.#position[earlier] = hole;
      hole = child;
    }
    heap[hole] = slot;
    this.#position[slot] = hole;
  }
}
