import type { Clock } from '../../core/adapters.js';
import { CoveyError } from '../../core/errors.js';
import { Watchdog } from '../../runtime/timeout.js';

const ENDED = new CoveyError('CLOSED', 'the result is no longer needed.');

/** One use of an origin or another edge. No step of it outlasts the limit or `outer`, even if it ignores `signal`. */
export class Attempt {
  /** Whether a step outlasted the limit. */
  timedOut = false;
  readonly #watch: Watchdog;
  readonly #limitMs: number;
  readonly #outer: Set<Attempt>;

  /** It stays in `outer` until it ends, so that its owner can end it early. */
  constructor(clock: Clock, limitMs: number, outer: Set<Attempt>) {
    this.#watch = new Watchdog({
      clock,
      timeout: () => {
        this.timedOut = true;
        return new CoveyError('TIMEOUT', `it sent nothing for ${limitMs} ms.`);
      },
    });
    this.#limitMs = limitMs;
    this.#outer = outer.add(this);
  }

  get signal(): AbortSignal {
    return this.#watch.signal;
  }

  /** Waits for one step at a time. */
  step<T>(start: () => Promise<T>): Promise<T> {
    return this.#watch.wait(start, this.#limitMs);
  }

  /** Tells whatever still works for it to stop. */
  end(reason: unknown = ENDED): void {
    this.#outer.delete(this);
    this.#watch.stop(reason);
  }
}
