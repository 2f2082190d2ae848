import type { Clock } from '../core/adapters.js';

/** `setTimeout` fires at once when given more than this. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

// Node defines the global as a getter, which is too slow to go through on every hit.
const monotonic = performance;

/** The platform's clock: `performance.now()`, `Date.now()` and `setTimeout`. */
export const systemClock: Clock = {
  now: () => monotonic.now(),
  wallTime: () => Date.now(),
  setTimer(delayMs, callback, options) {
    let timer: ReturnType<typeof setTimeout>;
    const wait = (leftMs: number): void => {
      timer =
        leftMs > MAX_TIMEOUT_MS
          ? setTimeout(() => wait(leftMs - MAX_TIMEOUT_MS), MAX_TIMEOUT_MS)
          : setTimeout(callback, Math.ceil(leftMs));
      // In a browser the handle is a number, and no timer keeps anything alive.
      if (options?.background) timer.unref?.();
    };
    wait(Math.max(0, delayMs));
    return () => clearTimeout(timer);
  },
};
