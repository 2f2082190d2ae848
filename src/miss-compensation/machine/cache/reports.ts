// What a cache tells the application about its files and itself. The machine and the facade share these types.
import type { FileInfo } from '../../../core/storage.js';
import type { ConflictReason } from '../../records.js';

/** A change that the origin did not take. It stays in the cache, and reads return it, until it is resolved. */
export interface Conflict {
  readonly path: string;
  readonly reason: ConflictReason;
  /** Undefined for a removal, or if it is `damaged`. */
  readonly mine: Uint8Array | undefined;
  /** What the origin had; undefined for no file. `data` is undefined if the cache had no room for it. */
  readonly theirs: { readonly info: FileInfo; readonly data: Uint8Array | undefined } | undefined;
}

export interface CachedFile {
  /** `unchecked`: it came from a member or a bundle, and the origin has not confirmed it. */
  readonly state: 'clean' | 'unchecked' | 'changed' | 'conflict';
  /** The origin's version: of the copy, or the one that the change replaces. */
  readonly version: string | undefined;
}

/** A file that an export or an import skipped. */
export interface SkippedFile {
  readonly path: string;
  /**
   * Both: this cache has `changed` it. Export: its content is `missing`. Import: it is `held` already, an
   * `other-version` is known, it is known to be `removed`, or there is `no-room`.
   */
  readonly reason: 'changed' | 'missing' | 'held' | 'other-version' | 'removed' | 'no-room';
}

export interface OfflineCacheStats {
  connected: boolean;
  /** How many other members the cache would ask on a miss. */
  members: number;
  /** The content in the store. */
  files: number;
  bytes: number;
  unchecked: number;
  /** Files whose change waits to be sent. */
  changes: number;
  conflicts: number;
  localHits: number;
  originFetches: number;
  peerFetches: number;
}
