// How messages are encoded. The stored records use the same fields for stamps, versions and facts.
import {
  bool,
  type Field,
  float,
  list,
  oneOf,
  optional,
  record,
  recordOf,
  type ShapeOf,
  text,
  uint,
} from '../core/encoding/fields.js';
import { type LeaseMessage, type MessageTable, messageCodec } from '../link/messages.js';
import {
  type FileCopyRole,
  type FileFacts,
  type FileKeeperRank,
  type FileSearch,
  type FileTally,
  type FinalWriterMessage,
  RANKS,
} from './messages.js';
import type { FileStamp, FileVersion } from './version.js';

export const stamp = recordOf<FileStamp>({ time: uint, site: text, run: uint });
const gaps = optional(list(record({ after: uint, upTo: stamp })));
export const version = recordOf<FileVersion>({
  stamp,
  size: optional(uint),
  modifiedAt: float,
  ancestors: list(stamp),
  gaps,
  copies: optional(uint),
  digest: optional(text),
  standsFor: optional(record({ ancestors: list(stamp), gaps })),
});
export const role: Field<FileCopyRole> = oneOf('reader', 'backup', 'author');
export const fileFacts = recordOf<FileFacts>({
  path: text,
  version: optional(version),
  privilege: optional(record({ stamp, holder: text })),
  resolved: optional(list(record({ stamp, time: uint }))),
  missing: optional(record({ stamp, of: optional(stamp) })),
});

const rank: Field<FileKeeperRank> = oneOf(...RANKS);
const tallies = list(
  recordOf<FileTally>({
    path: text,
    stamp,
    copies: optional(uint),
    keepers: list(record({ client: text, rank, conflict: bool })),
  }),
);

const search: ShapeOf<FileSearch> = {
  path: text,
  id: uint,
  client: text,
  site: text,
  atLeast: stamp,
  attempt: uint,
  probe: bool,
  visited: list(text),
  tried: list(text),
};

const table: MessageTable<Exclude<FinalWriterMessage, LeaseMessage>> = {
  report: { files: list(record({ path: text, version, held: bool })) },
  watch: {},
  fetch: { path: text, id: uint, attempt: uint, known: optional(version), held: bool },
  probe: { path: text, id: uint, atLeast: stamp },
  receiving: { path: text },
  'give-up': { path: text },
  have: { path: text, version },
  lost: { path: text, stamp },
  invalidated: { path: text, id: uint },
  close: { path: text, id: uint, size: optional(uint), blind: bool, base: optional(version), strict: optional(bool) },
  abandon: { path: text, id: uint },
  publish: { path: text, id: uint, version, again: bool },
  list: { path: text, id: uint, only: optional(text), all: optional(bool) },
  'find-keepers': { path: text, id: uint, stamp: optional(stamp) },
  current: { path: text, id: optional(uint), version: optional(version) },
  serve: search,
  queued: { path: text },
  miss: { path: text, id: uint },
  invalidate: { path: text, id: uint, version, refetch: bool },
  changed: { path: text, version },
  forget: { path: text, stamp },
  stamped: { path: text, id: uint, version, provisional: bool },
  closed: {
    path: text,
    id: uint,
    outcome: oneOf('committed', 'superseded', 'unchanged', 'no-privilege', 'unknown', 'full'),
    current: optional(version),
  },
  listing: {
    id: uint,
    last: bool,
    entries: list(
      record({ path: text, kind: oneOf('file', 'directory'), size: uint, modifiedAt: float, version: text }),
    ),
  },
  keepers: { id: uint, clients: list(text) },
  search,
  hello: { layout: text, takesCensus: optional(bool) },
  news: {
    files: list(fileFacts),
    summary: optional(
      record({ wallTime: float, complete: bool, clients: list(text), progress: list(stamp), refused: optional(stamp) }),
    ),
    orders: list(record({ path: text, stamp, client: text })),
    pushed: list(text),
  },
  want: { path: text, site: text, base: optional(stamp) },
  content: { path: text, id: uint, version, role, provisional: bool, supersededBy: optional(version) },
  held: { path: text, id: uint },
  offer: { path: text, id: uint, version, role, supersededBy: optional(version) },
  'offer-answer': { path: text, id: uint, answer: oneOf('kept', 'wanted', 'refused'), keepsConflicts: optional(bool) },
  keeping: {
    joining: bool,
    files: list(record({ path: text, stamp, rank: optional(rank), copies: optional(uint), conflict: bool })),
    formerIds: optional(list(text)),
  },
  resolve: { path: text, stamp },
  removals: { files: list(fileFacts) },
  'copy-gone': { path: text },
  resolved: { path: text, stamp },
  upkeep: { client: text, files: tallies },
  census: { site: text, visited: list(text), files: tallies },
  'census-result': { files: tallies, again: bool, formerIds: optional(list(text)) },
};

export const codec = messageCodec<FinalWriterMessage>(table);
