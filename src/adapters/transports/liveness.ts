import type { Cancel, Clock } from '../../core/adapters.js';

const BEAT_MS = 2000;
/** This counts beats, not elapsed time, so that a pause of this process is not blamed on the broker. */
export const MAX_QUIET_BEATS = 3;

/** How long a broker has left probes unanswered when `onSilence` is called. */
export const SILENCE_MS = BEAT_MS * MAX_QUIET_BEATS;

interface Checks {
  /** Called every two seconds. If nothing was heard since the last beat, it should make the broker answer. */
  onBeat(quiet: boolean): void;
  /** Called after three probes in a row went unanswered, and again after each further three. */
  onSilence(): void;
}

/** Tells a quiet connection to a broker from a dead one, which TCP may not do for hours. */
export class Liveness {
  readonly #clock: Clock;
  readonly #checks: Checks;
  #heard = true;
  #unanswered = 0;
  #cancel: Cancel | undefined;

  constructor(clock: Clock, checks: Checks) {
    this.#clock = clock;
    this.#checks = checks;
  }

  start(): void {
    this.#cancel = this.#clock.setTimer(BEAT_MS, () => this.#beat(), { background: true });
  }

  stop(): void {
    this.#cancel?.();
  }

  heard(): void {
    this.#heard = true;
  }

  #beat(): void {
    this.start();
    const quiet = !this.#heard;
    this.#heard = false;
    this.#unanswered = quiet ? this.#unanswered + 1 : 0;
    if (this.#unanswered > MAX_QUIET_BEATS) {
      this.#unanswered = 1;
      this.#checks.onSilence();
    }
    this.#checks.onBeat(quiet);
  }
}
