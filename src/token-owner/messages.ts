import {
  bool,
  bytes,
  float,
  list,
  oneOf,
  optional,
  record,
  text,
  uint,
  type ValueOf,
} from '../core/encoding/fields.js';
import { inferredCodec, type LeaseMessage, type MessageOf } from '../link/messages.js';

/** A value on its way between nodes. */
const copy = record({
  /** Absent for a cached "not found". */
  value: optional(bytes),
  version: optional(text),
  /** On the wire, in the receiver's uptime; in a machine, on its own clock. See `Peer.uptimeOffsetMs`. */
  expiresAt: float,
  tags: optional(list(text)),
  idleMs: float,
  uses: uint,
  /** It has been forwarded since it was last used. */
  forwarded: bool,
  /** How long before it expires a refresh is due. Absent for 0. */
  aheadMs: optional(float),
});

/** What a node tells its peers of itself, on whatever it sends them. */
const status = record({
  uptimeMs: float,
  /** The share of its memory that is free, or -1 if it takes no entries from others. */
  room: float,
  /** How long the entry that it would evict next has been idle, and how many times that counts. */
  idleMs: float,
  weight: float,
});

const piggyback = { status: optional(status) } as const;

/**
 * A holder's requests carry an `id`, which the owner's answer repeats. An owner's callbacks carry an `ask`, which the
 * holder's answer repeats. Values always travel through the owner, so each holder learns of a key from one ordered stream.
 */
const table = {
  // Between any two nodes.
  status: { ...piggyback, fenceClock: float },
  view: { ...piggyback, view: text, member: bool, fenceClock: float },
  /** The sender no longer uses, as holder or as owner, anything that it had before this view or this session. */
  settled: { ...piggyback, view: text },

  // Reading.
  read: { ...piggyback, id: uint, key: text, canLoad: bool, version: optional(text) },
  'read-granted': { ...piggyback, id: uint, key: text, master: bool, copy },
  /** The right to load. `copy` is the expired one, for use if the load fails. For `narrowly`, see `Policy`. */
  'load-granted': { ...piggyback, id: uint, key: text, uses: uint, copy: optional(copy), narrowly: optional(bool) },
  /** No token. `stalled`: the key cannot be had for now, so the reader should go to the source and keep nothing. */
  miss: { ...piggyback, id: uint, key: text, stalled: bool },

  // Writing.
  'write-request': { ...piggyback, id: uint, key: text, wantsCopy: bool, hasCopy: bool },
  'write-granted': { ...piggyback, id: uint, key: text, fenceEpoch: uint, copy: optional(copy) },

  // The owner's callbacks, and their answers.
  /** Send the value, and keep only a read token. */
  fetch: { ...piggyback, ask: uint, key: text },
  fetched: { ...piggyback, ask: uint, key: text, copy: optional(copy) },
  revoke: { ...piggyback, ask: uint, key: text, wantsCopy: bool },
  released: { ...piggyback, ask: uint, key: text, copy: optional(copy) },
  /** A load or a write is running. The real answer follows when it ends. */
  busy: { ...piggyback, ask: uint, key: text },
  forward: { ...piggyback, ask: uint, key: text, master: bool, copy },
  forwarded: { ...piggyback, ask: uint, key: text, kept: bool },
  promote: { ...piggyback, key: text, uses: uint },

  // Eviction.
  dropped: { ...piggyback, keys: list(text), cause: oneOf('evicted', 'purged', 'other') },
  /** A master comes back with its value. `handedOn`: not for want of room, so it should be kept somewhere. */
  'master-returned': { ...piggyback, key: text, copy, handedOn: bool },

  // `deleteByTag`, and without a tag `clear`: from the caller to every owner, and from each owner to its holders.
  'purge-request': { ...piggyback, id: uint, view: text, tag: optional(text) },
  'purge-done': { ...piggyback, id: uint },
  purge: { ...piggyback, ask: uint, tag: optional(text) },
  purged: { ...piggyback, ask: uint },

  // Copies whose key has a new owner.
  claim: { ...piggyback, view: text, masters: list(text), others: list(text) },
  claimed: { ...piggyback, view: text, accepted: bool },

  'refresh-request': { ...piggyback, key: text },
  'refresh-answer': { ...piggyback, key: text, granted: bool },
  watch: { ...piggyback, key: text, watching: bool },
  changed: { ...piggyback, key: text },
  locate: { ...piggyback, id: uint, key: text },
  /** The master comes first. */
  located: { ...piggyback, id: uint, key: text, holders: list(text), exclusive: bool },
  /** For the key's watchers: a purge took a copy or a load that cannot be reported as `dropped` yet. */
  'purged-in-use': { ...piggyback, key: text },
} as const;

export type Copy = ValueOf<typeof copy>;
export type Status = ValueOf<typeof status>;
export type ProtocolMessage = MessageOf<typeof table>;
export type Message<Type extends ProtocolMessage['type']> = Extract<ProtocolMessage, { type: Type }>;

export type WireMessage = ProtocolMessage | LeaseMessage;
export const codec = inferredCodec(table);
