import {
  bool,
  decode,
  type Field,
  float,
  list,
  oneOf,
  optional,
  record,
  recordOf,
  text,
  uint,
} from '../core/encoding/fields.js';
import { hasCode } from '../core/errors.js';
import type { FileInfo } from '../core/storage.js';

/** The format of what an offline cache keeps in its store. Change it only together with a way to read the old one. */
export const STORE_FORMAT = 1;

export const KEYS = {
  identity: 'offline/identity',
  hoards: 'offline/hoards',
  tree: 'offline/tree',
  /** These four are prefixes. A path follows the first three, and a blob's name follows the last. */
  file: 'offline/file',
  /** A second copy of a file's record, for those that the origin could not replace. */
  spare: 'offline/spare',
  listing: 'offline/listing',
  blob: 'offline/blob/',
} as const;

/** Follows `KEYS.hoards` or `KEYS.tree` in the key of that record's second copy. */
export const SPARE_SUFFIX = '-spare';

/**
 * A piece of content in the store. A blob is written once, before any record names it, and under a name that no other
 * blob or record in the store has.
 */
export interface OfflineBlob {
  readonly blob: string;
  readonly size: number;
  readonly sha256: string;
}

/**
 * Someone else `changed` the file, the origin `refused` the change, the store `damaged` the logged content or a write
 * that a removal was waiting for, or it is `in-doubt` whether a new file never arrived or has been removed.
 */
export type ConflictReason = 'changed' | 'refused' | 'damaged' | 'in-doubt';

/** All that a cache keeps about one path. It is one key of the store, so each update of it is atomic. */
export interface OfflineFileRecord {
  readonly path: string;
  /** What the origin had at this path, when the cache last heard. */
  readonly fact?: {
    /** From a counter of this cache's. Of two facts or listings that cover a path, the one with the higher stamp holds. */
    readonly stamp: number;
    /** The wall time at which some cache heard it from the origin. It ranks only what members and bundles say. */
    readonly learnedAt: number;
    /** Whether this cache heard it from the origin itself, and not only from a member or a bundle. */
    readonly fromOrigin: boolean;
    /** Absent if the origin had no file there. */
    readonly file?: { readonly version: string; readonly size: number; readonly modifiedAt: number };
    /** The origin had a directory there. */
    readonly isDirectory?: boolean;
  };
  /** The content of the version in `fact`. */
  readonly copy?: OfflineBlob;
  /** The copy came from a member or a bundle, and the origin has not confirmed it. */
  readonly unchecked?: boolean;
  /** The path's entry in the change log. A later change to the path is folded into it, replacing its content. */
  readonly change?: {
    /** The change's place in the log. */
    readonly stamp: number;
    /** The origin's version that the change replaces. Without one, the change expects no file. */
    readonly base?: string;
    /** Without content, the change removes the file. */
    readonly content?: OfflineBlob;
    /** The hashes of earlier changes, since folded into this one, that were sent and may have reached the origin. */
    readonly inDoubt: readonly string[];
    readonly conflict?: ConflictReason;
    /** This change, or one folded into it, was sent as a new file. Set only under `newFileInDoubt: 'conflict'`. */
    readonly sentAsNew?: boolean;
    /** The hash of the base version's content, if the cache has held it. */
    readonly baseSha256?: string;
    /** The place in the log of the earliest write that was folded into this change before the origin had it. */
    readonly since?: number;
    /** Of a write: the place in the log of the latest removal that was folded into it. */
    readonly removedAt?: number;
    /** Of a removal, also one that was folded into a write: the path that the file's content was written to. */
    readonly movedTo?: string;
    /** The change removes the directories at and below the path that hold no file. */
    readonly isDirectory?: boolean;
    /** Of a removal, also one that was folded into a write: another write in the log had the removed content. */
    readonly wasCopied?: boolean;
  };
}

export type Fact = NonNullable<OfflineFileRecord['fact']>;
/** A file as the origin describes it, without its content. */
export type Status = NonNullable<Fact['file']>;
export type Change = NonNullable<OfflineFileRecord['change']>;

/** Everything that one directory held at one time. `stamp`, `learnedAt` and `fromOrigin` are as in a record's `fact`. */
export interface OfflineListing {
  readonly path: string;
  readonly stamp: number;
  readonly learnedAt: number;
  readonly fromOrigin: boolean;
  /** False if the origin had no such directory. */
  readonly exists: boolean;
  readonly children: readonly FileInfo[];
}

/** What a store holds when a cache starts on it: the answer to the `load` task. */
export interface OfflineStoreContents {
  readonly files: readonly OfflineFileRecord[];
  readonly listings: readonly OfflineListing[];
  readonly hoards: readonly { readonly path: string; readonly priority: number }[];
  /** The names of the blobs. */
  readonly blobs: readonly string[];
  /** The keys of records that could not be read. An empty one stands for damage that has taken the key too. */
  readonly damaged: readonly string[];
  /** The second copies of records. */
  readonly spares?: readonly OfflineFileRecord[];
  /** Whether each change has been given a spare. Then a record without one holds no change. */
  readonly hasSpares?: boolean;
  /** The origin's `treeId`, from when the cache last saw the tree. */
  readonly treeId?: string;
}

const blobField = recordOf<OfflineBlob>({ blob: text, size: uint, sha256: text });
const statusField = recordOf<Status>({ version: text, size: uint, modifiedAt: float });
const provenance = { stamp: uint, learnedAt: float, fromOrigin: bool };
const factField = recordOf<Fact>({ ...provenance, file: optional(statusField), isDirectory: optional(bool) });

const changeField = recordOf<Change>({
  stamp: uint,
  base: optional(text),
  content: optional(blobField),
  inDoubt: list(text),
  conflict: optional(oneOf<ConflictReason>('changed', 'refused', 'damaged', 'in-doubt')),
  sentAsNew: optional(bool),
  baseSha256: optional(text),
  since: optional(uint),
  removedAt: optional(uint),
  movedTo: optional(text),
  isDirectory: optional(bool),
  wasCopied: optional(bool),
});

const infoField = recordOf<Pick<FileInfo, 'path' | 'kind' | 'size' | 'modifiedAt' | 'version' | 'isLink'>>({
  path: text,
  kind: oneOf('file', 'directory'),
  size: uint,
  modifiedAt: float,
  version: text,
  isLink: optional(bool),
});

export const identityField = record({ format: uint, origin: text, hasSpares: optional(bool) });
export const treeField = record({ id: text });
export const hoardsField = list(record({ path: text, priority: float }));
export const listingField = recordOf<OfflineListing>({
  path: text,
  ...provenance,
  exists: bool,
  children: list(infoField),
});
export const fileRecordField = recordOf<OfflineFileRecord>({
  path: text,
  fact: optional(factField),
  copy: optional(blobField),
  unchecked: optional(bool),
  change: optional(changeField),
});

/**
 * Makes the answer to a bare machine's `load` task from the keys and bytes that its `save` tasks have written, such as
 * a `Map` of them. For a new store, pass `[]`. The bytes of keys under `offline/blob/` are not looked at.
 */
export function decodeOfflineStore(entries: Iterable<readonly [key: string, bytes: Uint8Array]>): OfflineStoreContents {
  const all = [...entries];
  const damaged: string[] = [];
  const under = (prefix: string): typeof all => all.filter(([key]) => key.startsWith(prefix));
  const decodeAll = <T>(prefix: string, field: Field<T>): T[] =>
    under(prefix).flatMap(([key, bytes]) => {
      try {
        return [decode(field, bytes)];
      } catch (error) {
        if (!hasCode(error, 'CORRUPT')) throw error;
        damaged.push(key);
        return [];
      }
    });
  return {
    files: decodeAll(KEYS.file, fileRecordField),
    listings: decodeAll(KEYS.listing, listingField),
    hoards: decodeAll(KEYS.hoards, hoardsField)[0] ?? [],
    spares: decodeAll(KEYS.spare, fileRecordField),
    treeId: decodeAll(KEYS.tree, treeField)[0]?.id,
    blobs: under(KEYS.blob).map(([key]) => key.slice(KEYS.blob.length)),
    damaged,
  };
}

/** The names of the blobs that a record refers to. */
export function blobsOf(record: OfflineFileRecord | undefined): string[] {
  return [record?.copy?.blob, record?.change?.content?.blob].filter((blob) => blob !== undefined);
}

export function statusOf({ version, size, modifiedAt }: Status): Status {
  return { version, size, modifiedAt };
}

export function fileInfo(path: string, { version, size, modifiedAt }: Status): FileInfo {
  return { path, kind: 'file', size, modifiedAt, version };
}

/** A directory that is known only by what lies below it. */
export function impliedDirectory(path: string): FileInfo {
  return { path, kind: 'directory', size: 0, modifiedAt: 0, version: '' };
}

type Dated = { readonly modifiedAt: number; readonly learnedAt: number };

/**
 * Whether the copy `a` is newer than `b`. Versions have no order, so the origin's time of modification decides, and on
 * a tie, which copy was had from the origin later.
 */
export function isNewer(a: Dated, b: Dated): boolean {
  return a.modifiedAt === b.modifiedAt ? a.learnedAt > b.learnedAt : a.modifiedAt > b.modifiedAt;
}
