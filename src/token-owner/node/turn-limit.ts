import type { Clock } from '../../core/adapters.js';
import { outsideCalls } from '../../runtime/call-context.js';

/** Uncached loads may begin for this long in one turn of the event loop. */
const MAX_TURN_MS = 10;

/**
 * Makes uncached loads give way to the event loop.
 *
 * An uncached read waits for no message. If its loader does no I/O either, a loop of such reads runs in microtasks alone. The
 * node then never reads the answer that would let it cache again, and one late message would turn into a lasting outage.
 */
export class TurnLimit {
  readonly #clock: Clock;
  /** The first load of this turn. Undefined once the event loop has turned. */
  #firstAt: number | undefined;
  readonly #waiting: (() => void)[] = [];

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Calls `start` now, or in the next turn if this one has been long. */
  admit(start: () => void): void {
    const now = this.#clock.now();
    if (this.#firstAt === undefined) {
      this.#firstAt = now;
      outsideCalls(() => this.#clock.setTimer(0, () => this.#onTurn()));
    }
    if (now - this.#firstAt < MAX_TURN_MS) start();
    else this.#waiting.push(start);
  }

  #onTurn(): void {
    this.#firstAt = undefined;
    for (const start of this.#waiting.splice(0)) start();
  }
}
