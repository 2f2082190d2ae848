/** A token bucket: something may happen `burst` times at once, and then once every `everyMs`. */
export class Allowance {
  readonly #burst: number;
  readonly #everyMs: number;
  #fullAt = Number.NEGATIVE_INFINITY;

  constructor({ burst, everyMs }: { readonly burst: number; readonly everyMs: number }) {
    this.#burst = burst;
    this.#everyMs = everyMs;
  }

  /** The earliest time at which it may happen again. */
  get nextAt(): number {
    return this.#fullAt - (this.#burst - 1) * this.#everyMs;
  }

  spend(now: number): void {
    this.#fullAt = Math.max(this.#fullAt, now) + this.#everyMs;
  }
}
