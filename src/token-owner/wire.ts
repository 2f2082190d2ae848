import { bool, float, list, oneOf, optional, recordOf, text, uint } from '../core/encoding/fields.js';
import { type MessageTable, messageCodec } from '../link/messages.js';
import type { ProtocolMessage, Status, TokenOwnerMessage } from './messages.js';
import { copyField as copy, HOT_MESSAGES } from './wire-hot.js';

const piggyback = {
  status: optional(recordOf<Status>({ uptimeMs: float, room: float, idleMs: float, weight: float })),
};

/** The wire format of every message. */
export const TABLE: MessageTable<ProtocolMessage> = {
  status: { ...piggyback, fenceClock: float },
  view: { ...piggyback, view: text, member: bool, fenceClock: float, protocol: optional(uint), feed: optional(text) },
  settled: { ...piggyback, view: text },
  read: { ...piggyback, id: uint, key: text, canLoad: bool, version: optional(text), tags: optional(list(text)) },
  'read-granted': { ...piggyback, id: uint, key: text, master: bool, copy },
  'load-granted': {
    ...piggyback,
    id: uint,
    key: text,
    uses: uint,
    copy: optional(copy),
    narrowly: optional(bool),
    wantsCopy: optional(bool),
  },
  miss: { ...piggyback, id: uint, key: text, stalled: bool },
  'write-request': { ...piggyback, id: uint, key: text, wantsCopy: bool, hasCopy: bool, removes: optional(bool) },
  'write-granted': {
    ...piggyback,
    id: uint,
    key: text,
    fenceEpoch: uint,
    copy: optional(copy),
    removed: optional(bool),
  },
  fetch: { ...piggyback, ask: uint, key: text, takesMaster: optional(bool) },
  fetched: { ...piggyback, ask: uint, key: text, copy: optional(copy), loadFailed: optional(bool) },
  revoke: { ...piggyback, ask: uint, key: text, wantsCopy: bool },
  released: { ...piggyback, ask: uint, key: text, copy: optional(copy) },
  busy: { ...piggyback, ask: uint, key: text, stillLoading: optional(bool) },
  forward: { ...piggyback, ask: uint, key: text, master: bool, copy },
  forwarded: { ...piggyback, ask: uint, key: text, kept: bool },
  promote: { ...piggyback, key: text, uses: uint },
  dropped: { ...piggyback, keys: list(text), cause: oneOf('evicted', 'purged', 'other') },
  'master-returned': { ...piggyback, key: text, copy, handedOn: bool },
  'purge-request': { ...piggyback, id: uint, view: text, tag: optional(text) },
  'purge-done': { ...piggyback, id: uint },
  purge: { ...piggyback, ask: uint, tag: optional(text) },
  purged: { ...piggyback, ask: uint },
  claim: { ...piggyback, view: text, masters: list(text), others: list(text), borrowed: optional(list(text)) },
  claimed: { ...piggyback, view: text, accepted: bool },
  'refresh-request': { ...piggyback, key: text },
  'refresh-answer': { ...piggyback, key: text, granted: bool },
  watch: { ...piggyback, key: text, watching: bool },
  changed: { ...piggyback, key: text },
  locate: { ...piggyback, id: uint, key: text },
  located: { ...piggyback, id: uint, key: text, holders: list(text), exclusive: bool },
  'purged-in-use': { ...piggyback, key: text },
  'loaded-copy': { ...piggyback, key: text, copy },
  delayed: { ...piggyback, id: uint, key: text, loading: bool },
  'feed-role': { ...piggyback, role: oneOf('idle', 'reading', 'resting') },
  barrier: { ...piggyback, ticket: uint, askedAt: float },
  'barrier-passed': { ...piggyback, ticket: uint, askedAt: float },
  'fallback-granted': { ...piggyback, id: uint, key: text, master: bool, copy },
  'vouch-request': { ...piggyback, view: text, askedAt: float },
  vouch: { ...piggyback, view: text, askedAt: float },
};

export const codec = messageCodec<TokenOwnerMessage>(TABLE, HOT_MESSAGES);
