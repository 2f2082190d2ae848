import type { NodeId } from '../core/adapters.js';
import { MAX_ANCESTORS } from './limits.js';

/** A reading of a site server's hybrid logical clock. No two are identical. */
export interface FileStamp {
  /** Microseconds since 1970, or just above the latest stamp that the server had seen. */
  readonly time: number;
  readonly site: NodeId;
  /**
   * The server's incarnation. A restarted server may have forgotten its earlier stamps, so this keeps its new ones
   * apart.
   */
  readonly run: number;
}

/** All that is known of one state of a file, but for its content. */
export interface FileVersion {
  readonly stamp: FileStamp;
  /** In bytes. Absent in a tombstone, the version that a removal leaves. */
  readonly size?: number | undefined;
  readonly modifiedAt: number;
  /** Of the versions that this one was built on, the latest stamp from each server incarnation, nearest first. */
  readonly ancestors: readonly FileStamp[];
}

/** A total order, in which no stamp at all comes first. */
export function compareStamps(a: FileStamp | undefined, b: FileStamp | undefined): number {
  if (!a || !b) return Number(!!a) - Number(!!b);
  if (a.time !== b.time) return a.time - b.time;
  if (a.site !== b.site) return a.site < b.site ? -1 : 1;
  return a.run - b.run;
}

export function compareVersions(a: FileVersion | undefined, b: FileVersion | undefined): number {
  return compareStamps(a?.stamp, b?.stamp);
}

export function exists(version: FileVersion | undefined): version is FileVersion & { size: number } {
  return version?.size !== undefined;
}

/** Whether `version` was built on `earlier`, or on a version that the same server incarnation stamped later. */
export function follows(version: FileVersion, earlier: FileVersion): boolean {
  return version.ancestors.some((stamp) => sameIncarnation(stamp, earlier.stamp) && stamp.time >= earlier.stamp.time);
}

/** The ancestors of a version that is built on `base`. */
export function ancestryOf(base: FileVersion | undefined): FileStamp[] {
  if (!base) return [];
  return [base.stamp, ...base.ancestors.filter((stamp) => !sameIncarnation(stamp, base.stamp))].slice(0, MAX_ANCESTORS);
}

/** The version as users see it. */
export function labelOf({ stamp }: FileVersion): string {
  return `${stamp.time.toString(36)}-${stamp.run.toString(36)}-${stamp.site}`;
}

function sameIncarnation(a: FileStamp, b: FileStamp): boolean {
  return a.run === b.run && a.site === b.site;
}
