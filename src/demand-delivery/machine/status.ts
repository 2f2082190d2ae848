import type { NodeId } from '../../core/peer.js';

/** What a directory server knows and has done. */
export interface DirectoryServerStatus {
  /** False until there is a tree to give out: a stored one, or the result of the first walk of every origin. */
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
}
