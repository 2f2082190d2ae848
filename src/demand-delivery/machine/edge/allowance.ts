import type { EdgeStep } from './outputs.js';

interface Rate {
  readonly burst: number;
  readonly everyMs: number;
}

/** A token bucket: something may happen `burst` times at once, and then once every `everyMs`. */
export class Allowance {
  readonly #burst: number;
  readonly #everyMs: number;
  #fullAt = Number.NEGATIVE_INFINITY;

  constructor({ burst, everyMs }: Rate) {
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

/** Runs an action when it is triggered, or else as soon as the rate allows. Triggers that wait count as one. */
export class Throttle {
  isOwed = false;
  readonly #step: EdgeStep;
  readonly #allowance: Allowance;
  readonly #action: () => void;

  constructor(step: EdgeStep, rate: Rate, action: () => void) {
    this.#step = step;
    this.#allowance = new Allowance(rate);
    this.#action = action;
  }

  trigger(): void {
    if (this.isOwed) return;
    this.isOwed = true;
    const { nextAt } = this.#allowance;
    if (nextAt <= this.#step.now) this.#run();
    else this.#step.at(nextAt, () => this.#run());
  }

  #run(): void {
    this.isOwed = false;
    this.#allowance.spend(this.#step.now);
    this.#action();
  }
}
