// How an origin shows that it is at work while it has nothing to yield: by an event on the signal of the call.
import type { Clock } from '../core/adapters.js';

const PROGRESS = 'progress';

export function reportProgress(signal: AbortSignal | undefined): void {
  signal?.dispatchEvent(new Event(PROGRESS));
}

/** Gives a function that tells when progress was last reported, as `Watchdog.wait` takes it. */
export function followProgress(signal: AbortSignal, clock: Clock): () => number {
  let heardAt = Number.NEGATIVE_INFINITY;
  signal.addEventListener(PROGRESS, () => {
    heardAt = clock.now();
  });
  return () => heardAt;
}
