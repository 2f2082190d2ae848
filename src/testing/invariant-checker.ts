import type { Machine } from '../core/machine.js';

/** By default, checks are spaced out so that they cost about this many conditions per step on average. */
const CONDITIONS_PER_STEP = 200;

/** Checks machines' invariants after their steps: always, never, or by default as often as their size allows. */
export class InvariantChecker {
  readonly #always: boolean | undefined;
  readonly #stepsToSkip = new WeakMap<object, number>();

  constructor(always: boolean | undefined) {
    this.#always = always;
  }

  /** Throws if an invariant is broken. */
  afterStep(machine: Machine<never, unknown>, now: number): void {
    if (this.#always === false) return;
    if (this.#always) {
      machine.checkInvariants?.(now);
      return;
    }
    const skip = this.#stepsToSkip.get(machine) ?? 0;
    const next = skip > 0 ? skip - 1 : Math.floor((machine.checkInvariants?.(now) ?? 0) / CONDITIONS_PER_STEP);
    this.#stepsToSkip.set(machine, next);
  }
}
