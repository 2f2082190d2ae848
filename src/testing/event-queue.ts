interface SimulatedEvent {
  readonly at: number;
  readonly order: number;
  /** Undefined once it is cancelled. */
  action: (() => void) | undefined;
}

/** A heap of events by time, and within one time by order of arrival. Cancelled ones are skipped when they come up. */
export class EventQueue {
  readonly #heap: SimulatedEvent[] = [];
  #count = 0;

  add(at: number, action: () => void): SimulatedEvent {
    const event = { at, order: this.#count++, action };
    const heap = this.#heap;
    let index = heap.length;
    for (let parent = heap[(index - 1) >> 1]; index > 0 && parent && at < parent.at; parent = heap[(index - 1) >> 1]) {
      heap[index] = parent;
      index = (index - 1) >> 1;
    }
    heap[index] = event;
    return event;
  }

  /** Removes the first event that is not cancelled, if it is due by `limit`. */
  take(limit: number): SimulatedEvent | undefined {
    for (let first = this.#heap[0]; first && first.at <= limit; first = this.#heap[0]) {
      this.#removeFirst();
      if (first.action) return first;
    }
    return undefined;
  }

  #removeFirst(): void {
    const heap = this.#heap;
    const last = heap.pop();
    if (!last || heap.length === 0) return;
    let index = 0;
    for (let left = heap[1]; left; left = heap[2 * index + 1]) {
      const right = heap[2 * index + 2];
      const child = right && precedes(right, left) ? right : left;
      if (!precedes(child, last)) break;
      heap[index] = child;
      index = 2 * index + (child === left ? 1 : 2);
    }
    heap[index] = last;
  }
}

function precedes(a: SimulatedEvent, b: SimulatedEvent): boolean {
  return a.at < b.at || (a.at === b.at && a.order < b.order);
}
