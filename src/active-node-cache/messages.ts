import { bool, bytes, float, list, oneOf, optional, recordOf, text, uint } from '../core/encoding/fields.js';
import type { ErrorCode } from '../core/errors.js';
import type { NodeId } from '../core/peer.js';
import { type LeaseMessage, type MessageCodec, messageCodec } from '../link/messages.js';

/**
 * What active nodes say to each other. _Upstream_ is toward a server, and _downstream_ is toward its clients.
 * The `scope` of a lease message is the id of a server.
 */
export type ActiveNodeMessage =
  /** Goes upstream. A `reply` or a `failure` with the same `id` answers it. */
  | {
      readonly type: 'request';
      readonly id: number;
      readonly server: NodeId;
      /** How many links the request has crossed, this one included. */
      readonly hops: number;
      /** The application's request, encoded. */
      readonly body: Uint8Array;
      /** Whether the sender would keep a copy of the reply. */
      readonly wanted: boolean;
      /** The key that the request reads. Without one, only the server may answer. */
      readonly key?: string;
    }
  /** Goes downstream, with the application's reply encoded in `body`. */
  | {
      readonly type: 'reply';
      readonly id: number;
      readonly body: Uint8Array;
      /** Present if the reply would do for any reader of its key. Otherwise it is for one caller alone. */
      readonly terms?: {
        /** The paper's Delegation Counter: how many more nodes may keep the reply. */
        readonly spread: number;
        /** How long the reply may be reused, counted from when the server gave it. */
        readonly lifetimeMs: number;
        /** How old the reply was when the request reached the sender. Negative if the server gave it later. */
        readonly ageMs: number;
        /** Differs for each reply that the server gave. It serves tuning and saves work; freshness does not rest on it. */
        readonly stamp: number;
        /** Whether the server's node waits for invalidations to be acknowledged. */
        readonly strict: boolean;
      };
    }
  /** Goes downstream in place of a reply. */
  | { readonly type: 'failure'; readonly id: number; readonly code: ErrorCode; readonly reason: string }
  /** Goes downstream, and drops the copies of `keys`. With an `id`, the sender waits for `invalidated`. */
  | { readonly type: 'invalidate'; readonly server: NodeId; readonly keys: readonly string[]; readonly id?: number }
  /** No copy that the `invalidate` with this `id` named can be in use at the sender or downstream of it. */
  | { readonly type: 'invalidated'; readonly id: number }
  | LeaseMessage;

export type MessageNamed<Type> = Extract<ActiveNodeMessage, { type: Type }>;
export type Terms = NonNullable<MessageNamed<'reply'>['terms']>;

/** The codes that a `failure` can carry, in their order on the wire. Add new ones only at the end. */
export const FAILURE_CODES = [
  'INVALID_ARGUMENT',
  'TOO_LARGE',
  'OVERLOADED',
  'UNAVAILABLE',
  'TIMEOUT',
  'NOT_FOUND',
  'FORBIDDEN',
  'CONFLICT',
  'CORRUPT',
  'CLOSED',
] as const;

const terms = recordOf<Terms>({ spread: uint, lifetimeMs: float, ageMs: float, stamp: uint, strict: bool });

export const codec: MessageCodec<ActiveNodeMessage> = messageCodec<ActiveNodeMessage>({
  request: { id: uint, server: text, hops: uint, body: bytes, wanted: bool, key: optional(text) },
  reply: { id: uint, body: bytes, terms: optional(terms) },
  failure: { id: uint, code: oneOf(...FAILURE_CODES), reason: text },
  invalidate: { server: text, keys: list(text), id: optional(uint) },
  invalidated: { id: uint },
});
