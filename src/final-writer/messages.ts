import type { NodeId } from '../core/adapters.js';
import { bool, type Field, float, list, oneOf, optional, record, text, uint } from '../core/encoding/fields.js';
import { inferredCodec, type LeaseMessage, type MessageOf } from '../link/messages.js';
import type { FileStamp, FileVersion } from './version.js';

export const stamp: Field<FileStamp> = record({ time: uint, site: text, run: uint });
export const version: Field<FileVersion> = record({
  stamp,
  size: optional(uint),
  modifiedAt: float,
  ancestors: list(stamp),
});

/** Why a client has a copy. Only a reader's may be evicted, and only an author's is reported if it loses a race. */
export type FileCopyRole = 'reader' | 'backup' | 'author';
export const role: Field<FileCopyRole> = oneOf('reader', 'backup', 'author');

/** What servers tell each other of a file. Of each part, the one with the higher stamp wins wherever two meet. */
export interface FileFacts {
  readonly path: string;
  readonly version?: FileVersion | undefined;
  readonly privilege?: { readonly stamp: FileStamp; readonly holder: NodeId } | undefined;
}
export const fileFacts: Field<FileFacts> = record({
  path: text,
  version: optional(version),
  privilege: optional(record({ stamp, holder: text })),
});

/** A walk over the tree in search of a holder. It carries all of its state, so servers keep none. */
const search = {
  path: text,
  id: uint,
  client: text,
  site: text,
  atLeast: stamp,
  attempt: uint,
  /** The client has the content, and wants only to hear that somebody else has it too. */
  probe: bool,
  visited: list(text),
  tried: list(text),
} as const;

/** Stands in for the id of a fetch where content is sent unasked. No client uses it. */
export const PUSH_ID = 0;

const table = {
  // From a client to its server.
  report: { files: list(record({ path: text, version, held: bool })) },
  watch: {},
  fetch: { path: text, id: uint, attempt: uint, known: optional(version), held: bool },
  probe: { path: text, id: uint, atLeast: stamp },
  receiving: { path: text },
  'give-up': { path: text },
  have: { path: text, version },
  lost: { path: text, stamp },
  invalidated: { path: text, id: uint },
  close: { path: text, id: uint, size: optional(uint), blind: bool, base: optional(version) },
  abandon: { path: text, id: uint },
  /** `again`: the version may have been published already, before a reset or by a backup. */
  publish: { path: text, id: uint, version, again: bool },
  list: { path: text, id: uint },
  'find-keepers': { path: text, id: uint },

  // From a server to its client.
  current: { path: text, id: optional(uint), version: optional(version) },
  serve: search,
  queued: { path: text },
  miss: { path: text, id: uint },
  /** `refetch`: this client is to get the new version for its site, without waiting for an open. */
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

  // Between neighbouring servers. A holder that cannot serve also hands a search back to its server.
  search,
  hello: { layout: text },
  news: {
    files: list(fileFacts),
    /** Only on the last page of a batch. */
    summary: optional(record({ wallTime: float, complete: bool, clients: list(text), progress: list(stamp) })),
    /** Popular files, whose next version after `stamp` is to go straight to `client`. */
    orders: list(record({ path: text, stamp, client: text })),
    /** Files that are on their way because of such an order. */
    pushed: list(text),
  },
  /** With a `base`, the privilege is wanted only for closes that any later version would supersede. */
  want: { path: text, site: text, base: optional(stamp) },

  // Between clients.
  /** Heads a transfer: the answer to the fetch `id`, or with a `role` other than reader, to the offer `id`. */
  content: { path: text, id: uint, version, role, provisional: bool },
  held: { path: text, id: uint },
  offer: { path: text, id: uint, version, role },
  'offer-answer': { path: text, id: uint, answer: oneOf('kept', 'wanted', 'refused') },
} as const;

/** A message between the machines, as the code that wires them up sees it: to be delivered, and not looked into. */
export interface FinalWriterMessage {
  readonly type: string;
}

export type FileMessage = MessageOf<typeof table> | LeaseMessage;
export type Message<Type extends FileMessage['type']> = Extract<FileMessage, { type: Type }>;
export type FileSearch = Omit<Message<'search'>, 'type'>;

export const codec = inferredCodec(table);
