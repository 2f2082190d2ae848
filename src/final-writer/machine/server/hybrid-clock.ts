import type { NodeId } from '../../../core/adapters.js';
import type { FileStamp } from '../../version.js';

/** A wall clock beyond this, in the year 2223, would overflow a stamp. */
const MAX_WALL_TIME_MS = 8e12;

/** Follows the wall clock, but never goes back and always stays ahead of every stamp that it has seen. */
export class HybridClock {
  readonly #site: NodeId;
  readonly #run: number;
  #wallTimeMs = 0;
  #time = 0;

  constructor(site: NodeId, run: number) {
    this.#site = site;
    this.#run = run;
  }

  get wallTimeMs(): number {
    return this.#wallTimeMs;
  }

  set wallTimeMs(reading: number) {
    this.#wallTimeMs = Math.min(Math.max(reading, 0), MAX_WALL_TIME_MS) || 0;
  }

  observe(stamp: FileStamp): void {
    this.#time = Math.max(this.#time, stamp.time);
  }

  next(): FileStamp {
    this.#time = Math.max(this.#time + 1, Math.floor(this.#wallTimeMs * 1000));
    return { time: this.#time, site: this.#site, run: this.#run };
  }
}
