import type { Cancel, Clock } from '../core/adapters.js';
import { soon } from './soon.js';

/** A node's one timer. It is moved only to ring sooner, so a busy node seldom touches it; ringing early is harmless. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  readonly #overdueMs: number;
  /** What a background timer calls. */
  readonly #ringInBackground: () => void;
  #cancel: Cancel | undefined;
  #at = Number.POSITIVE_INFINITY;
  #background = true;

  /**
   * A time that is more than `overdueMs` ago does not wait for a timer. The clock has jumped, as it does when a test advances
   * fake timers in one go, and no timer may ever fire again. With `weak`, a background timer does not keep the node from
   * being garbage-collected.
   */
  constructor(clock: Clock, overdueMs: number, weak: boolean, ring: () => void) {
    this.#overdueMs = overdueMs;
    this.#clock = clock;
    this.#ring = () => {
      this.#cancel = undefined;
      this.#at = Number.POSITIVE_INFINITY;
      ring();
    };
    this.#ringInBackground = weak ? weakly(this.#ring) : this.#ring;
  }

  /** Whether `set` would have nothing to change. */
  suffices(at: number, background: boolean): boolean {
    return at >= this.#at && background === this.#background && (background || this.#cancel !== undefined);
  }

  /** Rings by `at`. Unless `background`, it keeps the process alive, even with nothing to ring for. */
  set(now: number, at: number, background: boolean): void {
    const wanted = background ? at : Math.min(at, now + 60_000);
    if (wanted >= this.#at && background === this.#background) return;
    this.stop();
    this.#background = background;
    if (wanted === Number.POSITIVE_INFINITY) return;
    this.#at = wanted;
    if (now - wanted > this.#overdueMs) soon(() => this.#at === wanted && this.#ring());
    else
      this.#cancel = this.#clock.setTimer(Math.max(0, wanted - now), background ? this.#ringInBackground : this.#ring, {
        background,
      });
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
    this.#at = Number.POSITIVE_INFINITY;
  }
}

function weakly(action: () => void): () => void {
  const reference = new WeakRef(action);
  return () => reference.deref()?.();
}
