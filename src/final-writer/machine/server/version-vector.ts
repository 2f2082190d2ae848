import type { NodeId } from '../../../core/adapters.js';
import { MAX_RUNS } from '../../limits.js';
import type { Stamp } from '../../version.js';

/**
 * For each run of each server, the time up to which this catalogue has heard of all that it published.
 *
 * This is what lets tombstones go: a version within that range whose path the catalogue lacks can only have been
 * removed. It is kept by run because a server that crashed may have published things that nobody else has heard of.
 */
export class Progress {
  readonly #byRun = new Map<string, Stamp>();
  /** Counts the changes. */
  revision = 0;

  get stamps(): Stamp[] {
    return [...this.#byRun.values()];
  }

  covers(stamp: Stamp): boolean {
    return stamp.time <= (this.#byRun.get(keyOf(stamp))?.time ?? -1);
  }

  /** The time that every one of `sites` has been heard from up to. */
  reachedBy(sites: readonly NodeId[]): number {
    const { stamps } = this;
    return Math.min(...sites.map((site) => Math.max(-1, ...stamps.filter((s) => s.site === site).map((s) => s.time))));
  }

  advance(stamps: readonly Stamp[]): void {
    for (const stamp of stamps) {
      if (this.covers(stamp)) continue;
      this.#byRun.set(keyOf(stamp), stamp);
      this.revision++;
    }
    if (this.#byRun.size <= MAX_RUNS) return;
    const oldestFirst = this.stamps.sort((a, b) => a.time - b.time);
    for (const stamp of oldestFirst.slice(0, -MAX_RUNS)) this.#byRun.delete(keyOf(stamp));
  }
}

function keyOf({ run, site }: Stamp): string {
  return `${run} ${site}`;
}
