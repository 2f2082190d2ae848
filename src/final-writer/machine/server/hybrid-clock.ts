import type { NodeId } from '../../../core/adapters.js';
import type { FileStamp } from '../../version.js';

/** A wall clock beyond this, in the year 2223, would overflow a stamp. */
const MAX_WALL_TIME_MS = 8e12;

/** Follows the wall clock, but never goes back and always stays ahead of every stamp that it has seen. */
export class HybridClock {
  readonly #site: NodeId;
  /** The incarnation that stamps carry. */
  run: number;
  readonly #step: { readonly now: number };
  /** The last reading of the wall clock. With `at`, the value of `now` at that reading, it advances with `now`. */
  #reading: { readonly wallTimeMs: number; readonly at?: number } = { wallTimeMs: 0 };
  #time = 0;

  constructor(site: NodeId, run: number, step: { readonly now: number }) {
    this.#site = site;
    this.run = run;
    this.#step = step;
  }

  get wallTimeMs(): number {
    const { now } = this.#step;
    const { wallTimeMs, at = now } = this.#reading;
    return Math.min(Math.max(wallTimeMs + (now - at), 0), MAX_WALL_TIME_MS) || 0;
  }

  /** Sets a wall time that stays until the next is set. */
  hold(wallTimeMs: number): void {
    this.#reading = { wallTimeMs };
  }

  /** Sets a wall time that advances with `now`. */
  advanceFrom(wallTimeMs: number): void {
    this.#reading = { wallTimeMs, at: this.#step.now };
  }

  /** Whether every stamp from now on will be above this one. */
  hasPassed(stamp: FileStamp): boolean {
    return stamp.time <= this.#time;
  }

  observe(stamp: FileStamp): void {
    this.#time = Math.max(this.#time, stamp.time);
  }

  next(): FileStamp {
    this.#time = Math.max(this.#time + 1, Math.floor(this.wallTimeMs * 1000));
    return { time: this.#time, site: this.#site, run: this.run };
  }
}
