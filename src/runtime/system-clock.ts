import type { Clock } from '../core/adapters.js';
import { soon } from './soon.js';

/** `setTimeout` fires at once when given more than this. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

interface Timer {
  readonly dueAt: number;
  readonly callback: () => void;
  readonly background: boolean | undefined;
  handle: ReturnType<typeof setTimeout> | undefined;
}

/**
 * The globals that the clock is using. Fake timers replace them, at any time, and later put the real ones back.
 *
 * Node defines `performance` as a getter, which is too slow to go through on every hit. So a hit looks only at `Date` and
 * `setTimeout`, which are plain properties, and which fake timers replace at the same moment.
 */
let platform = { performance, Date, setTimeout, clearTimeout, offsetMs: 0 };
const knownSources = new WeakSet<object>([performance]);
const pending = new Set<Timer>();

function now(): number {
  if (Date !== platform.Date || setTimeout !== platform.setTimeout) followGlobals();
  return platform.performance.now() + platform.offsetMs;
}

/** Goes on from the present time with the present globals, and moves the pending timers over to them. */
function followGlobals(): void {
  const { performance: previous, clearTimeout: clearPrevious } = platform;
  let { offsetMs } = platform;
  if (performance !== previous) {
    // A new fake starts at 0, and a test may have advanced it before this clock noticed. That time has passed too.
    const startMs = knownSources.has(performance) ? performance.now() : 0;
    knownSources.add(performance);
    // A whole number, so that advancing by exactly a lifetime ends it, with no error of rounding.
    offsetMs = Math.ceil(previous.now() + offsetMs - startMs);
  }
  platform = { performance, Date, setTimeout, clearTimeout, offsetMs };
  for (const timer of pending) {
    clearPrevious(timer.handle);
    const leftMs = timer.dueAt - now();
    if (leftMs > 0) arm(timer, leftMs);
    else soon(() => pending.delete(timer) && timer.callback());
  }
}

function arm(timer: Timer, leftMs: number): void {
  const ring = (): void => {
    if (leftMs > MAX_TIMEOUT_MS) arm(timer, leftMs - MAX_TIMEOUT_MS);
    else if (pending.delete(timer)) timer.callback();
  };
  timer.handle = setTimeout(ring, Math.min(MAX_TIMEOUT_MS, Math.max(0, Math.ceil(leftMs))));
  // In a browser the handle is a number, and no timer keeps anything alive.
  if (timer.background) timer.handle.unref?.();
}

/** The platform's clock: `performance.now()`, `Date.now()` and `setTimeout`. It follows fake timers, and never goes back. */
export const systemClock: Clock = {
  now,
  wallTime() {
    // Every node asks this as it starts, so a new node also notices a `performance` that was replaced alone.
    if (performance !== platform.performance) followGlobals();
    return Date.now();
  },
  setTimer(delayMs, callback, options) {
    const timer: Timer = { dueAt: now() + delayMs, callback, background: options?.background, handle: undefined };
    pending.add(timer);
    arm(timer, delayMs);
    return () => {
      const { clearTimeout: clear } = platform;
      if (pending.delete(timer)) clear(timer.handle);
    };
  },
};
