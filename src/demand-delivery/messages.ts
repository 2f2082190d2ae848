import { bool, float, list, optional, record, text, uint, type ValueOf } from '../core/encoding/fields.js';
import type { LinkOutput } from '../core/outputs.js';
import { inferredCodec, type LeaseMessage, type MessageOf } from '../link/messages.js';
import { pages, position, updateShape } from './machine/tree/updates.js';

export const fileShape = { path: text, size: uint, modifiedAt: float, version: text } as const;

/** `checksum` is the SHA-256 of the pieces' digests, in hexadecimal. */
const announcement = record({ ...fileShape, checksum: text });

export type Announcement = ValueOf<typeof announcement>;

/** The paper's names are in capitals. */
const table = {
  // Between an edge and a directory server.
  /** SELIST */
  join: {},
  /** XSELIST. `ready`: the server has a tree to give. */
  roster: { edges: list(text), ready: bool },
  /** MLIST, or without a position ALIST. It also acknowledges, so one update at a time is on its way to an edge. */
  follow: { position: optional(position) },
  /** There is nothing newer. The next update will be sent unasked. */
  current: {},
  /** UPDATE */
  update: updateShape,
  'tree-part': { position, pages, last: bool },
  'next-part': {},

  // Between an edge and an arbiter, which is a directory server or else an edge.
  /** Who reads this file from the origin? `failedTicket` is an earlier answer that led nowhere. */
  claim: { id: uint, path: text, version: text, failedTicket: optional(uint) },
  'claim-reply': { id: uint, path: text, edge: text, ticket: uint },

  // Between edges.
  /** HELLO */
  hello: { id: uint },
  'hello-reply': { id: uint, delayMs: float, users: uint, load: float, url: optional(text) },
  /** IHAVE */
  have: { files: list(announcement) },
  dropped: { path: text },
  /** XRETR */
  fetch: { id: uint, path: text, origin: text, version: text, start: uint, end: optional(uint) },
  refuse: { id: uint, path: text },
  /** Heads the transfer that answers a `fetch`. */
  file: { id: uint, path: text },
} as const;

/** What edges and directory servers send each other. */
export type MirrorMessage = MessageOf<typeof table> | LeaseMessage;
export type Message<Type extends MirrorMessage['type']> = Extract<MirrorMessage, { type: Type }>;

export const codec = inferredCodec(table);

export function send(to: string, message: MirrorMessage): LinkOutput<MirrorMessage> {
  return { type: 'send', to, message };
}

/** Ahead of bulk traffic, for messages whose delay is measured or limited. */
export function sendUrgently(to: string, message: MirrorMessage): LinkOutput<MirrorMessage> {
  return { type: 'send', to, message, ordering: 'urgent' };
}
