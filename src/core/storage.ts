import type { Abortable } from './adapters.js';

/** A span of bytes: from `start` (default 0) up to but not including `end` (default: the end). */
export interface ByteRange {
  start?: number;
  end?: number;
}

/** The options of a store's `list`. A store that cannot detect damage may ignore them. */
export interface StoreListOptions extends Abortable {
  /**
   * Called for each blob that is left out because it is damaged. If the damage has taken its key, `key` is undefined,
   * and the blob may belong under another prefix. Damage within content shows only when that is read.
   */
  onDamaged?(blob: { key: string | undefined }): void;
}

/** Blobs by key. A key is any text of 1 to 8,192 characters. Whoever opened a store closes it. */
export interface Store {
  /**
   * Replaces the blob, wholly or not at all, and resolves once it is as durable as this store can make it.
   * If `content` throws, the old blob stays and the write rejects with that error.
   */
  write(
    key: string,
    content: Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
    options?: Abortable,
  ): Promise<void>;
  /**
   * Undefined if there is no such blob. `size` is that of the whole blob. `body` yields the blob as it was at this
   * call, whatever is written later, and throws CORRUPT in place of damaged bytes. Read it or end its iterator.
   */
  read(
    key: string,
    options?: Abortable & ByteRange,
  ): Promise<{ size: number; body: AsyncIterable<Uint8Array> } | undefined>;
  /** Removing a blob that is not there succeeds. */
  delete(key: string): Promise<void>;
  /** The blobs whose keys start with `prefix`, in no particular order. */
  list(prefix: string, options?: StoreListOptions): AsyncIterable<{ key: string; size: number }>;
}

/** What is known of a file or directory without reading it. */
export interface FileInfo {
  /** Starts with a slash, and separates names by slashes. */
  readonly path: string;
  readonly kind: 'file' | 'directory';
  /** In bytes. A listing may round it; `stat` and `read` never do. */
  readonly size: number;
  /** Milliseconds since 1970. */
  readonly modifiedAt: number;
  /** Compare it only for equality. It is the same on every machine, and differs once the origin sees new content. */
  readonly version: string;
  /** Only `read` can tell the exact size or version, because the server's headers lack one. An unknown size is 0. */
  readonly provisional?: boolean;
  /** In a listing: why this file could not be looked up. The other fields are then the last that were known, if any. */
  readonly problem?: string;
  /** In a listing: the server shows this page in place of the directory's index, so the listing may lack names. */
  readonly hidesListing?: boolean;
  /** What an origin without listings allows a cache to do with the file. */
  readonly freshness?: {
    /** How long from now the file may be served without asking again. */
    readonly lifetimeMs?: number;
    /** After that it may not be served, even while the origin is out of reach. */
    readonly mustRevalidate?: boolean;
    readonly noStore?: boolean;
  };
  /** In a listing, marks a directory that is a symbolic link: what it holds belongs to another directory. */
  readonly isLink?: boolean;
}

/**
 * A tree of files kept somewhere else. An error with the `code` FORBIDDEN, NOT_FOUND or CONFLICT counts as the origin's
 * answer. Every other error counts as the origin being unreachable.
 */
export interface Origin {
  /** Identifies the tree on every machine. It holds no credentials. */
  readonly id: string;
  /** False if `list` is of no use, so that an edge must ask for each path. Default true. */
  readonly listings?: boolean;
  /**
   * What a directory holds, one level deep. `leftOut` describes the entries whose names cannot be paths, such as names
   * that are not UTF-8.
   */
  list(path: string, options?: Abortable): Promise<readonly FileInfo[] & { readonly leftOut?: readonly string[] }>;
  /** Undefined if nothing is at `path`. */
  stat(path: string, options?: Abortable): Promise<FileInfo | undefined>;
  /**
   * Like `stat`, but it never downloads the file, and so may give a `provisional` answer. `known` is what the caller
   * believes: if the file is unchanged, the answer has that version. Only an origin with `probe` gets `known` in `read`.
   */
  probe?(path: string, options?: Abortable & { known?: FileInfo }): Promise<FileInfo | undefined>;
  /** Undefined if no file is at `path`. */
  read(
    path: string,
    options?: Abortable & ByteRange & { known?: FileInfo },
  ): Promise<{ info: FileInfo; body: AsyncIterable<Uint8Array> } | undefined>;
  /**
   * A text that stays the same while files come and go, and differs while something else stands in for the tree, such
   * as an empty mount point. By it, an offline cache tells a tree that has vanished from one that was emptied.
   */
  treeId?(options?: Abortable): Promise<string>;
}

/** An origin that takes conditional changes. Where `ifVersion` does not match, they reject with CONFLICT. */
export interface WritableOrigin extends Origin {
  /** `ifVersion: null` only creates. */
  write(path: string, data: Uint8Array, options: Abortable & { ifVersion: string | null }): Promise<FileInfo>;
  remove(path: string, options: Abortable & { ifVersion: string }): Promise<void>;
  /**
   * Removes a directory that holds nothing, and rejects with CONFLICT for anything else. If nothing is at `path`, it
   * succeeds. An origin whose directories go with their last file does not need it.
   */
  removeDirectory?(path: string, options?: Abortable): Promise<void>;
}
