import type { Clock } from '../core/adapters.js';
import { CoveyError } from '../core/errors.js';

/** One use of an origin or another edge. No step of it outlasts the limit or `outer`, even if it ignores `signal`. */
export class Attempt {
  /** Whether a step outlasted the limit. */
  timedOut = false;
  readonly #controller = new AbortController();
  readonly #clock: Clock;
  readonly #limitMs: number;
  readonly #outer: Set<Attempt>;
  #interrupt: ((reason: unknown) => void) | undefined;

  /** It stays in `outer` until it ends, so that its owner can end it early. */
  constructor(clock: Clock, limitMs: number, outer: Set<Attempt>) {
    this.#clock = clock;
    this.#limitMs = limitMs;
    this.#outer = outer.add(this);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Waits for one step at a time. */
  step<T>(work: Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const cancel = this.#clock.setTimer(this.#limitMs, () => {
        this.timedOut = true;
        this.end(new CoveyError('TIMEOUT', `it sent nothing for ${this.#limitMs} ms.`));
      });
      const fail = (reason: unknown): void => {
        cancel();
        reject(reason);
      };
      this.#interrupt = fail;
      Promise.resolve(work).then((value) => {
        cancel();
        resolve(value);
      }, fail);
      if (this.signal.aborted) fail(this.signal.reason);
    });
  }

  /** Tells whatever still works for it to stop. */
  end(reason: unknown = ENDED): void {
    this.#outer.delete(this);
    this.#interrupt?.(reason);
    this.#controller.abort(reason);
  }
}

const ENDED = new CoveyError('CLOSED', 'the result is no longer needed.');
