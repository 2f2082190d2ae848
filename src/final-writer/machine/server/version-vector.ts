import type { NodeId } from '../../../core/adapters.js';
import { MAX_INCARNATIONS } from '../../limits.js';
import type { FileStamp } from '../../version.js';

/**
 * For each incarnation of each server, the time up to which this catalog has heard of all that it published. Messages
 * and stores call this `progress`.
 *
 * It is what lets tombstones go: if a version is within that time and the catalog lacks its path, the file can only
 * have been removed. It is kept by incarnation, because a server that crashed may have published versions that no other
 * server has heard of, and the next incarnation must not claim to cover those.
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

  /** The latest time up to which all of `sites` have been heard from. */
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
