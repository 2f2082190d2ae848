/** Runs tasks that share a name one at a time, in the order given. An idle name costs no memory. */
export class KeyedQueue {
  readonly #tails = new Map<string, Promise<void>>();

  run<T>(name: string, task: () => Promise<T>): Promise<T> {
    const result = (this.#tails.get(name) ?? Promise.resolve()).then(task);
    const leave = (): void => {
      if (this.#tails.get(name) === tail) this.#tails.delete(name);
    };
    const tail = result.then(leave, leave);
    this.#tails.set(name, tail);
    return result;
  }
}
