import type { CoveyError } from '../../core/errors.js';
import { systemClock } from '../../runtime/system-clock.js';
import { warn } from '../../runtime/warn.js';

/** Prints the problems that nobody listens for: the first of each kind, so that a lasting fault cannot flood a log. */
export class WarnOnce {
  readonly #source: string;
  readonly #wanted: () => boolean;
  readonly #kinds = new Set<string>();

  /** `wanted` says whether the source is still open and has no listener. */
  constructor(source: string, wanted: () => boolean) {
    this.#source = source;
    this.#wanted = wanted;
  }

  warn(problem: CoveyError, kind: string = problem.code): void {
    if (this.#kinds.has(kind)) return;
    this.#kinds.add(kind);
    // A problem can arise while a transport is being opened. The timer lets the caller add its listener first.
    systemClock.setTimer(0, () => {
      if (!this.#wanted()) return void this.#kinds.delete(kind);
      warn(`${problem.message} (From ${this.#source}. Listen for its "problem" event to see every one.)`);
    });
  }
}
