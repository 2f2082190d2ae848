import {
  bool,
  type Field,
  float,
  list,
  oneOf,
  optional,
  record,
  text,
  uint,
  type ValueOf,
} from '../core/encoding/fields.js';
import type { FileInfo } from '../core/storage.js';

/** What an offline cache keeps in its store. Change it only together with a way to read the old one. */
export const STORE_FORMAT = 1;

export const KEYS = {
  identity: 'offline/identity',
  hoards: 'offline/hoards',
  /** These three are prefixes: of a path, a path and a blob's name. */
  file: 'offline/file',
  listing: 'offline/listing',
  blob: 'offline/blob/',
} as const;

export const identityField = record({ format: uint, origin: text });

export const hoardsField = list(record({ path: text, priority: float }));
type Hoards = ValueOf<typeof hoardsField>;

const statusField = record({ version: text, size: uint, modifiedAt: float });
/** A file as the origin describes it, without its content. */
export type Status = ValueOf<typeof statusField>;

/** A blob is written once, under a name that is never used again, before any record names it. */
export interface OfflineBlob {
  readonly blob: string;
  readonly size: number;
  readonly sha256: string;
}
const contentField: Field<OfflineBlob> = record({ blob: text, size: uint, sha256: text });

const provenance = {
  /** Orders what this cache has heard: of two reports on a path, the higher stamp holds. */
  stamp: uint,
  /** The wall time at which some cache heard it from the origin. It only ranks hearsay. */
  learnedAt: float,
  /** Whether this cache heard it from the origin itself. */
  fromOrigin: bool,
} as const;

const factField = record({ ...provenance, file: optional(statusField) });
/** What is at a path on the origin. Without `file`: no file. */
export type Fact = ValueOf<typeof factField>;

/**
 * Someone else `changed` the file, the origin `refused` the change, the store `damaged` the logged content, or it is
 * `in-doubt` whether a new file never arrived or has been removed.
 */
export type ConflictReason = 'changed' | 'refused' | 'damaged' | 'in-doubt';
const conflictField = oneOf<ConflictReason>('changed', 'refused', 'damaged', 'in-doubt');

const changeField = record({
  /** Its place in the log. */
  stamp: uint,
  /** The version that it replaces. Without one, it expects no file. */
  base: optional(text),
  /** Without content, it removes the file. */
  content: optional(contentField),
  /** Digests of the changes folded into this one that may have reached the origin unacknowledged. */
  inDoubt: list(text),
  conflict: optional(conflictField),
  /** It, or a change folded into it, was sent as a new file. Set only under `newFileInDoubt: 'conflict'`. */
  sentAsNew: optional(bool),
});
export type Change = ValueOf<typeof changeField>;

export const fileRecordField = record({
  path: text,
  fact: optional(factField),
  /** The content of the version in `fact`. */
  copy: optional(contentField),
  /** The copy came from a member or a bundle, and the origin has not confirmed it. */
  unchecked: optional(bool),
  change: optional(changeField),
});
/** All that is kept on one path. It is one blob of the store, so each step from state to state is atomic. */
export type OfflineFileRecord = ValueOf<typeof fileRecordField>;

const infoField = record({
  path: text,
  kind: oneOf('file', 'directory'),
  size: uint,
  modifiedAt: float,
  version: text,
});

export const listingField = record({ path: text, ...provenance, exists: bool, children: list(infoField) });
/** Everything that one directory held at one time. */
export type OfflineListing = ValueOf<typeof listingField>;

/** What a store held when the cache started. */
export interface OfflineStoreContents {
  readonly files: readonly OfflineFileRecord[];
  readonly listings: readonly OfflineListing[];
  readonly hoards: Hoards;
  readonly blobs: readonly string[];
  /** The keys of records that could not be read. */
  readonly damaged: readonly string[];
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

/** Versions have no order, so the origin's time of change ranks two copies, and then who saw the origin last. */
export function isNewer(a: Dated, b: Dated): boolean {
  return a.modifiedAt === b.modifiedAt ? a.learnedAt > b.learnedAt : a.modifiedAt > b.modifiedAt;
}
