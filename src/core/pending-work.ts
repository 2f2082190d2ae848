/**
 * Lets `close` wait for work under way. It counts, because a set that promises keep passing through would hold each
 * result until the next major collection.
 */
export class PendingWork {
  #count = 0;
  readonly #whenNone: (() => void)[] = [];

  add<T>(work: Promise<T>): Promise<T> {
    this.#count++;
    work.then(this.#done, this.#done);
    return work;
  }

  /** Resolves when nothing is under way, however it ended. */
  async settled(): Promise<void> {
    if (this.#count > 0) await new Promise<void>((resolve) => this.#whenNone.push(resolve));
  }

  readonly #done = (): void => {
    if (--this.#count === 0) for (const resolve of this.#whenNone.splice(0)) resolve();
  };
}
