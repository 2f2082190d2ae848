import type { NodeId } from '../core/adapters.js';
import type { FileInfo } from '../core/storage.js';
import { MAX_ANCESTORS, MAX_GAPS } from './limits.js';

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
  /**
   * The exceptions to `ancestors`, newest first: stamps of the incarnation of `upTo`, from just above the time `after`,
   * that were given to versions which this one was not built on.
   */
  readonly gaps?: readonly { readonly after: number; readonly upTo: FileStamp }[] | undefined;
  /** How many clients are to keep this version. Absent if its writer did not say. */
  readonly copies?: number | undefined;
  /** The SHA-256 of the content, in hexadecimal. Large content has none. */
  readonly digest?: string | undefined;
  /** Only in a stand-in: what the removal that it stands for was built on, if the server remembered that. */
  readonly standsFor?: Pick<FileVersion, 'ancestors' | 'gaps'> | undefined;
}

type Lineage = Pick<FileVersion, 'ancestors' | 'gaps'>;
type Gap = NonNullable<FileVersion['gaps']>[number];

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

/**
 * Whether `version` was built on `earlier`, directly or through other versions. A stand-in and the tombstone that it
 * stands for are one removal, so a version that was built on the tombstone follows both.
 */
export function follows(version: FileVersion, earlier: FileVersion): boolean {
  const lineage = version.standsFor ?? version;
  const tombstone = earlier.standsFor?.ancestors[0];
  return includes(lineage, earlier.stamp) || (tombstone !== undefined && includes(lineage, tombstone));
}

function includes({ ancestors, gaps = [] }: Lineage, stamp: FileStamp): boolean {
  const reaches = (other: FileStamp): boolean => sameIncarnation(other, stamp) && other.time >= stamp.time;
  return ancestors.some(reaches) && !gaps.some(({ after, upTo }) => reaches(upTo) && after < stamp.time);
}

/** Whether anything that `loser` did is undone by the newer `winner`, whose writer did not know of it. */
export function isLoss(loser: FileVersion, winner: FileVersion): boolean {
  if (follows(winner, loser)) return false;
  if (!exists(loser)) return exists(winner);
  // A bare stand-in says only that the file was removed long ago. That is no evidence of a race.
  if (isStandIn(winner)) return winner.standsFor !== undefined;
  return loser.digest === undefined || loser.digest !== winner.digest;
}

/**
 * The lineage of a version that is built on `base`. `last` is the stamp that the same server incarnation gave out for
 * the file before this one.
 *
 * Suppose Ann and Bob both open version 1. Bob closes as 2, Ann as 3, and Ann goes on to 4. Its ancestor 3 would claim
 * all earlier stamps, and so Bob's 2. The gap that 3 got, and that 4 inherits, says that 2 was passed over.
 */
export function lineageOf(base: FileVersion | undefined, last: FileStamp | undefined): Lineage {
  const inherited: Lineage = base?.standsFor ?? base ?? { ancestors: [] };
  const own = !base ? [] : isStandIn(base) && !base.standsFor ? [base.stamp, justBelow(base.stamp)] : [base.stamp];
  const older = inherited.ancestors.filter((stamp) => !own.some((other) => sameIncarnation(stamp, other)));
  const { ancestors, gaps = [] } = withRoomForGap({
    ancestors: [...own, ...older].slice(0, MAX_ANCESTORS),
    gaps: inherited.gaps,
  });
  const after = (last && ancestors.find((stamp) => sameIncarnation(stamp, last))?.time) ?? 0;
  if (last && last.time > after) return { ancestors, gaps: [{ after, upTo: last }, ...gaps] };
  return gaps.length === 0 ? { ancestors } : { ancestors, gaps };
}

/**
 * Merges two old gaps, or else forgets an old incarnation with its gap. Either makes some ancestors look passed over, but
 * never the base, and never the other way round.
 */
function withRoomForGap({ ancestors, gaps = [] }: Lineage): Lineage {
  if (gaps.length < MAX_GAPS) return { ancestors, gaps };
  const oldestFirst = [...gaps].reverse();
  for (const old of oldestFirst) {
    const next = oldestFirst.find((gap) => gap !== old && sameIncarnation(gap.upTo, old.upTo));
    if (!next) continue;
    const merged: Gap = { after: Math.min(next.after, old.after), upTo: next.upTo };
    return { ancestors, gaps: gaps.filter((gap) => gap !== old).map((gap) => (gap === next ? merged : gap)) };
  }
  const [base] = ancestors;
  const dropped = oldestFirst.find(({ upTo }) => !base || !sameIncarnation(upTo, base));
  return {
    ancestors: ancestors.filter((stamp) => !dropped || !sameIncarnation(stamp, dropped.upTo)),
    gaps: gaps.filter((gap) => gap !== dropped),
  };
}

/**
 * Whether `version` is a stand-in: a tombstone that a server made up when an old copy of a removed file came back, after
 * the real tombstone was collected. It is recognised by having no ancestors, since a real removal has at least one.
 */
export function isStandIn(version: FileVersion): boolean {
  return version.size === undefined && version.ancestors.length === 0;
}

/** The stamp of a stand-in. No server gives out one between the two. */
export function justAbove(stamp: FileStamp): FileStamp {
  return { ...stamp, run: stamp.run + 1 };
}

export function justBelow(stamp: FileStamp): FileStamp {
  return { ...stamp, run: Math.max(0, stamp.run - 1) };
}

/** Tells one version of one file from all others. */
export function idOf(path: string, stamp: FileStamp): string {
  return `${labelOf({ stamp })} ${path}`;
}

/** The version as users see it. */
export function labelOf({ stamp }: Pick<FileVersion, 'stamp'>): string {
  return `${stamp.time.toString(36)}-${stamp.run.toString(36)}-${stamp.site}`;
}

function sameIncarnation(a: FileStamp, b: FileStamp): boolean {
  return a.run === b.run && a.site === b.site;
}

/** A version that exists, as a listing shows it. */
export function infoOf(path: string, version: FileVersion & { size: number }): FileInfo {
  return { path, kind: 'file', size: version.size, modifiedAt: version.modifiedAt, version: labelOf(version) };
}

export function directoryInfo(path: string): FileInfo {
  return { path, kind: 'directory', size: 0, modifiedAt: 0, version: '' };
}
