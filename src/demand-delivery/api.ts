import type { EventEmitter } from 'eventemitter3';
import type { Abortable, NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { FileInfo, Origin, Store } from '../core/storage.js';
import type { NodeEvents } from '../runtime/node-events.js';
import type { MountOptions } from './machine/mount-rules.js';
import type { DirectoryServerStatus, EdgeStatus, RankedEdge } from './machine/status.js';

/** Where each origin shows in the tree, such as `{ '/debian': origin }`. No mount may lie inside another. */
export type Mounts = Readonly<Record<string, Origin>>;

export interface DirectoryServerOptions extends NodeOptions {
  mounts: Mounts;
  /** By the paths of the mounts. Give every node the same. */
  mountOptions?: Readonly<Record<string, MountOptions>>;
  /** The pause between two walks of an origin. Default 60,000. */
  pollMs?: number;
  /** Keeps the tree across restarts. Default: none is kept. */
  store?: Store;
}

export interface DirectoryServerEvents extends NodeEvents {
  /** A walk of one origin ended. Directories that could not be listed stay as they were. */
  poll: (event: { mount: string; changes: number; failedListings: number }) => void;
  /** Something went wrong that the node works around, such as an unreachable origin or a full disk. */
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
  /** By the paths of the mounts. Give every node the same. */
  mountOptions?: Readonly<Record<string, MountOptions>>;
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

export interface EdgeEvents extends NodeEvents {
  /** The last directory server has become unreachable, or one is reachable again. */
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
  /** Like `stat`, but it never fetches the file, and so may give a `provisional` answer. */
  probe(path: string, options?: Abortable): Promise<FileInfo | undefined>;
  /** The reachable edges, this one included, best first. */
  edges(): readonly RankedEdge[];
  status(): EdgeStatus;
  /** Makes every edge in reach confirm the files of the path's mount before it serves them again, and has it walked. */
  refresh(path: string, options?: Abortable): Promise<void>;
  /** Like `refresh`, and every edge in reach also drops its copies at and below `path`. */
  purge(path: string, options?: Abortable): Promise<void>;
}
