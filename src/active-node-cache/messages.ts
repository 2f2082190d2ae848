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
import { FAILURE_CODES } from './machine/failure.js';

/** Goes with a reply that would do for any reader of its key. */
const terms = record({
  /** The paper's Delegation Counter: how many more nodes may keep the reply. */
  spread: uint,
  lifetimeMs: float,
  /** How old the reply was when the request arrived. Negative if it was made later. */
  ageMs: float,
  /** Differs for each reply that the server gave. Only tuning and economy rest on it. */
  stamp: uint,
  /** Whether the server's node waits for invalidations to be acknowledged. */
  strict: bool,
});

const messages = {
  /** With a `key`, any node may answer. `wanted`: the sender would keep a copy. */
  request: { id: uint, server: text, hops: uint, body: bytes, wanted: bool, key: optional(text) },
  reply: { id: uint, body: bytes, terms: optional(terms) },
  failure: { id: uint, code: oneOf(...FAILURE_CODES), reason: text },
  /** With an `id`, it is to be acknowledged once no copy is left at or below the receiver. */
  invalidate: { server: text, keys: list(text), id: optional(uint) },
  invalidated: { id: uint },
} as const;

export const codec = inferredCodec(messages);

export type Terms = ValueOf<typeof terms>;
/** What active nodes say to each other. The scope of a lease is the id of a server. */
export type ActiveNodeMessage = MessageOf<typeof messages> | LeaseMessage;
export type MessageNamed<Type> = Extract<ActiveNodeMessage, { type: Type }>;
