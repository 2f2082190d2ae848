/** The I/O that a machine has asked for and has had no answer to, each with what the machine will do next. */
export class Tasks<Result> {
  readonly #pending = new Map<number, (result: Result) => void>();
  #lastId = 0;

  get size(): number {
    return this.#pending.size;
  }

  /** Returns the id that the task's output must carry, and that its answer will repeat. */
  open(next: (result: Result) => void): number {
    this.#pending.set(++this.#lastId, next);
    return this.#lastId;
  }

  /** An answer to a task that is unknown, or already answered, does nothing. */
  finish(id: number, result: Result): void {
    const next = this.#pending.get(id);
    this.#pending.delete(id);
    next?.(result);
  }
}
