import type { NodeId } from '../../../core/adapters.js';
import { MAX_INCARNATIONS } from '../../limits.js';
import type { FileStamp } from '../../version.js';

/**
 * For each run of each server, the time up to which this catalog has heard of all that it published.
 *
 * This is what lets tombstones go: a version within that range whose path the catalog lacks can only have been
 * removed. It is kept by run because a server that crashed may have published things that nobody else has heard of.
 */
export class VersionVector {
  readonly #byIncarnation = new Map<string, FileStamp>();
  /** Counts the changes. */
  revision = 0;

  get stamps(): FileStamp[] {
    return [...this.#byIncarnation.values()];
  }

  covers(stamp: FileStamp): boolean {
    return stamp.time <= (this.#byIncarnation.get(keyOf(stamp))?.time ?? -1);
  }

  /** The time that every one of `sites` has been heard from up to. */
  reachedBy(sites: readonly NodeId[]): number {
    const { stamps } = this;
    return Math.min(...sites.map((site) => Math.max(-1, ...stamps.filter((s) => s.site === site).map((s) => s.time))));
  }

  advance(stamps: readonly FileStamp[]): void {
    for (const stamp of stamps) {
      if (this.covers(stamp)) continue;
      this.#byIncarnation.set(keyOf(stamp), stamp);
      this.revision++;
    }
    if (this.#byIncarnation.size <= MAX_INCARNATIONS) return;
    const oldestFirst = this.stamps.sort((a, b) => a.time - b.time);
    for (const stamp of oldestFirst.slice(0, -MAX_INCARNATIONS)) this.#byIncarnation.delete(keyOf(stamp));
  }
}

function keyOf({ run, site }: FileStamp): string {
  return `${run} ${site}`;
}
