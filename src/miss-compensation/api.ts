import type { EventEmitter } from 'eventemitter3';
import type { Abortable, NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { FileInfo, Origin, Store, WritableOrigin } from '../core/storage.js';
import type { NodeEvents } from '../runtime/node-events.js';
import type { CachedFile, Conflict, OfflineCacheStats, SkippedFile } from './machine/cache/reports.js';
import type { ConflictReason } from './records.js';

export interface OfflineCacheOptions extends Partial<NodeOptions> {
  /** With an origin that cannot be written, changes reject with FORBIDDEN. */
  origin: Origin | WritableOrigin;
  /** Where the members meet. It needs `transport`. Without it, the cache neither asks nor answers anyone. */
  sessionServer?: NodeId;
  /** For one cache at a time, and always the same origin. Default: memory, where logged changes end with the process. */
  store?: Store;
  /** Bounds the content in the store. Default 256 MiB, or 10 GiB if `store` is given. */
  maxBytes?: number;
  /** The files and trees that other members may read. Default `['/']`. */
  share?: readonly string[];
  /** How often hoards are brought up to date. Default: ten minutes. */
  hoardWalkMs?: number;
  /**
   * For a new file that was sent without an answer and is not at the origin: it never arrived, or someone removed it.
   * `resend` (the default) may make it twice. `conflict` never does, but asks also when an upload merely broke off.
   */
  newFileInDoubt?: 'resend' | 'conflict';
  /**
   * What to make of an origin that shows none of the files that it had, as the mount point of an unmounted share does.
   * `unreachable` (the default) keeps copies and changes until the files are back. `removed` believes the origin.
   */
  vanishedTree?: 'unreachable' | 'removed';
}

export interface BundleProgress {
  readonly files: number;
  readonly totalFiles: number;
  /** Of content, without the bundle's own headers. */
  readonly bytes: number;
  readonly totalBytes: number;
}

export interface BundleOptions extends Abortable {
  /** Called after each chunk and each file. */
  onProgress?: (progress: BundleProgress) => void;
  onSkip?: (skipped: SkippedFile) => void;
}

export interface OfflineCacheEvents extends NodeEvents {
  /** The origin was lost, or found again. */
  connection: (event: { connected: boolean }) => void;
  conflict: (event: { path: string; reason: ConflictReason }) => void;
  /** A member made up for a miss. */
  compensated: (event: { path: string; from: NodeId }) => void;
  /** A hoarded file made way for a change or for a hoard of higher priority. */
  evicted: (event: { path: string }) => void;
  /** At `close`, the origin lacks the changes to these paths. They are sent once a cache starts on this store. */
  stranded: (event: { paths: readonly string[] }) => void;
}

/** A cache of an origin's files that goes on working without the origin. */
export interface OfflineCache extends Service, EventEmitter<OfflineCacheEvents> {
  /**
   * Fetches a file or tree, keeps it up to date, and evicts it last: after files that are not hoarded and those of lower
   * `priority` (at least 0; default 100). If anything is left out, it rejects with an IncompleteError but stays in force.
   */
  hoard(path: string, options?: Abortable & { priority?: number }): Promise<void>;
  /** Ends the hoard of exactly this path. Its files stay until their room is needed. */
  unhoard(path: string, options?: Abortable): Promise<void>;
  /** Undefined only if the origin has said that there is no such file, or it was removed here. Else UNAVAILABLE. */
  readFile(path: string, options?: Abortable): Promise<Uint8Array | undefined>;
  /** Resolves once the change is in the store. While connected, it also gives the origin a moment to take it. */
  writeFile(path: string, data: Uint8Array, options?: Abortable): Promise<void>;
  /** With `recursive`, `path` may be a directory, which goes with the files that it is known to hold. */
  remove(path: string, options?: Abortable & { recursive?: boolean }): Promise<void>;
  /**
   * Moves a file, replacing one at `to`, or a directory with all below it. It is not atomic: each file is written under
   * its new name, and loses the old one once the origin has taken that write.
   */
  rename(from: string, to: string, options?: Abortable): Promise<void>;
  /** Describes a file or directory as `list` would, without fetching it. Undefined and UNAVAILABLE are as in `readFile`. */
  stat(path: string, options?: Abortable): Promise<FileInfo | undefined>;
  /** With this cache's changes. If no whole listing is to be had: UNAVAILABLE, or with `partial` the known names. */
  list(path: string, options?: Abortable & { partial?: boolean }): Promise<readonly FileInfo[]>;
  /** The state of a file in this cache; undefined if it is not there. It asks nobody. */
  inspect(path: string, options?: Abortable): Promise<CachedFile | undefined>;
  /**
   * Does now what a reconnection does by itself: sends the log and checks unchecked copies. Resolves to all open
   * conflicts. Rejects with UNAVAILABLE if changes could not be sent.
   */
  reintegrate(options?: Abortable): Promise<{ conflicts: readonly { path: string; mine: Uint8Array | undefined }[] }>;
  /** The open conflicts, with both sides. It needs no origin. */
  conflicts(options?: Abortable): Promise<readonly Conflict[]>;
  /** Ends a conflict with one side, or with merged content. It needs no origin: the choice is logged like a write. */
  resolveConflict(path: string, keep: 'mine' | 'theirs' | Uint8Array, options?: Abortable): Promise<void>;
  /** The clean files at and below `paths` as a tar archive. Read it to its end, or end its iterator. */
  exportBundle(paths: readonly string[], options?: BundleOptions): AsyncIterable<Uint8Array>;
  /** Adds a bundle's files as unchecked copies. One that is cut, altered or of another origin adds nothing: CORRUPT. */
  importBundle(
    bundle: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    options?: BundleOptions,
  ): Promise<{ imported: readonly string[] }>;
  stats(): OfflineCacheStats;
  /** Sends the changes that it can, tells of the rest by a `stranded` event, and stops. */
  close(): Promise<void>;
}

/** A running session server. */
export interface SessionService extends Service, EventEmitter<NodeEvents> {
  stats(): { members: number };
}
