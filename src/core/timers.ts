import type { Cancel } from './adapters.js';
import { Agenda } from './deadline-queue.js';

/** Actions that a machine has put off. They run only inside its `step`, so no clock is involved. */
export class Timers {
  readonly #agenda = new Agenda<() => void>();

  get deadline(): number | undefined {
    return this.#agenda.next;
  }

  set(at: number, action: () => void): Cancel {
    // A key of its own, since one action may be set more than once.
    const timer = (): void => action();
    this.#agenda.set(timer, at);
    return () => this.#agenda.delete(timer);
  }

  runDue(now: number): void {
    for (const timer of this.#agenda.due(now)) timer();
  }
}
