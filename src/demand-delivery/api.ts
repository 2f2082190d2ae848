import type { EventEmitter } from 'eventemitter3';
import type { NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { Origin, Store } from '../core/storage.js';
import type { NodeEvents } from '../runtime/node-events.js';

/** Where each origin shows in the tree, such as `{ '/debian': origin }`. No mount may lie inside another. */
export type Mounts = Readonly<Record<string, Origin>>;

export interface DirectoryServerOptions extends NodeOptions {
  mounts: Mounts;
  /** The pause between two walks of an origin. Default 60,000. */
  pollMs?: number;
  /** Keeps the tree across restarts. Default: none is kept. */
  store?: Store;
}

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

export interface DirectoryServerEvents extends NodeEvents {
  /** A walk of one origin ended. Directories that could not be listed stay as they were. */
  poll: (event: { mount: string; changes: number; failedListings: number }) => void;
  /** Something went wrong that the node works around, such as an origin out of reach or a full disk. */
  warning: (event: { message: string }) => void;
}

/** A running directory server. */
export interface DirectoryService extends Service, EventEmitter<DirectoryServerEvents> {
  status(): DirectoryServerStatus;
}

export interface EdgeOptions extends NodeOptions {
  /** The directory servers, in order of preference. */
  directories: readonly NodeId[];
  /** The same origins at the same paths as the directory servers have. */
  mounts: Mounts;
  /** Holds the files and the tree. Default: memory. */
  store?: Store;
  /** The most file content that the store holds. Default 256 MiB. */
  maxBytes?: number;
  /** Where clients reach this edge. It is only passed on, in `edges()`. */
  url?: string;
  prefetch?: {
    /** Files to fetch as soon as they appear or change. `*` and `?` match within a name, and `**` across names. */
    patterns?: readonly string[];
    /** Fetches the new version of a file if the copy that it replaces was read this often. Default: never. */
    minReads?: number;
  };
  /** How busy this machine is, for ranking edges; the load average, say. Default: always 0. */
  load?: () => number;
}

export interface RankedEdge {
  readonly id: NodeId;
  readonly url?: string;
  /** From this edge, less the time that the other took to reply. */
  readonly roundTripMs: number;
  /** Reads in progress. */
  readonly users: number;
  readonly load: number;
}

export interface EdgeStatus {
  /** False until there is a tree to serve. */
  readonly ready: boolean;
  /** No directory server is in reach, so the tree may be old. */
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

export interface EdgeEvents extends NodeEvents {
  /** No directory server is in reach, or one has been reached. */
  stale: (event: { stale: boolean }) => void;
  /** A whole file was stored. `from` is the edge that sent its last part; undefined for the origin. */
  fetched: (event: { path: string; size: number; from: NodeId | undefined }) => void;
  /** Something went wrong that the node works around, such as wrong bytes from an edge or a full disk. */
  warning: (event: { message: string }) => void;
}

/**
 * A mirror of the whole tree that holds only the files that were asked for. A body yields one version of a file, or
 * throws. Read each body to its end, end its iterator, or abort its signal.
 */
export interface Edge extends Service, Origin, EventEmitter<EdgeEvents> {
  /** The edges in reach, this one included, best first. */
  edges(): readonly RankedEdge[];
  status(): EdgeStatus;
}
