import type { CoveyError, ErrorCode } from '../../core/errors.js';
import { systemClock } from '../../runtime/system-clock.js';

/** Prints the problems that nobody listens for: the first of each code, so that a lasting fault cannot flood a log. */
export class WarnOnce {
  readonly #source: string;
  readonly #wanted: () => boolean;
  readonly #codes = new Set<ErrorCode>();

  /** `wanted` says whether the source is still open and has no listener. */
  constructor(source: string, wanted: () => boolean) {
    this.#source = source;
    this.#wanted = wanted;
  }

  warn(problem: CoveyError): void {
    if (this.#codes.has(problem.code)) return;
    this.#codes.add(problem.code);
    // A problem can arise while a transport is being opened. The timer lets the caller add its listener first.
    systemClock.setTimer(0, () => {
      if (!this.#wanted()) return void this.#codes.delete(problem.code);
      const text = `${problem.message} (From ${this.#source}. Listen for its "problem" event to see every one.)`;
      if (typeof globalThis.process?.emitWarning === 'function') process.emitWarning(text, 'CoveyWarning');
      else console.warn(text);
    });
  }
}
