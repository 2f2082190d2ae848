import type { NodeId } from '../../core/peer.js';

const MAX_PROBLEM_LENGTH = 500;

/** The health of one mount. */
export interface MountStatus {
  readonly path: string;
  /** `walking`: its first walk is not over. `degraded`: some files or directories fail. `unreachable`: the origin does. */
  readonly state: 'ok' | 'walking' | 'degraded' | 'unreachable';
  /** False if the origin is asked for each path. */
  readonly listings: boolean;
  /** What failed in the last walk, and on an edge also its own requests since the last one that succeeded. */
  readonly failures: number;
  /** Why one of them failed. It may quote the origin, so escape it before you print it. */
  readonly problem?: string;
  /** The directories that the first walk has listed, and those that it has found and not yet listed. */
  readonly progress?: { readonly listed: number; readonly waiting: number };
}

export function shortProblem(text: string): string {
  return text.length > MAX_PROBLEM_LENGTH ? `${text.slice(0, MAX_PROBLEM_LENGTH)}…` : text;
}

/** What a directory server knows and has done. */
export interface DirectoryServerStatus {
  /** False until there is a tree to give out: a stored one, or what the first walks have found within a second. */
  readonly ready: boolean;
  /** Files and directories in the tree. */
  readonly entries: number;
  /** The number of the latest update. */
  readonly sequence: number;
  readonly edges: readonly NodeId[];
  /** Walks that have ended, counting each origin's. */
  readonly polls: number;
  /** Listings that failed. */
  readonly failedListings: number;
  readonly mounts?: readonly MountStatus[];
}

/** How near and how busy an edge is. */
export interface RankedEdge {
  readonly id: NodeId;
  readonly url?: string;
  /** Measured from this edge, less the time that the other edge took to reply. */
  readonly roundTripMs: number;
  /** Reads in progress. */
  readonly users: number;
  readonly load: number;
}

/** What an edge holds and has done. */
export interface EdgeStatus {
  /** False until there is a tree to serve. */
  readonly ready: boolean;
  /** No directory server is reachable, so the tree may be old. */
  readonly stale: boolean;
  /** The directory server that this edge follows. */
  readonly directory: NodeId | undefined;
  /** Files and directories in the tree. */
  readonly entries: number;
  /** The number of the latest update to the tree. */
  readonly sequence: number;
  /** Whole files in the store. */
  readonly files: number;
  /** What counts against `maxBytes`: those files, and room for the ones that are arriving. */
  readonly bytes: number;
  /** Reads in progress. */
  readonly users: number;
  /** Reads that found the whole file here. */
  readonly hits: number;
  readonly misses: number;
  /** Transfers begun from origins. */
  readonly originFetches: number;
  readonly originBytes: number;
  /** Transfers begun from other edges. */
  readonly peerFetches: number;
  readonly peerBytes: number;
  readonly evictions: number;
  readonly mounts?: readonly MountStatus[];
}
