import { float, list, oneOf, optional, text, uint } from '../core/encoding/fields.js';
import { type LeaseMessage, type MessageCodec, messageCodec } from '../link/messages.js';

/** What offline caches and session servers say to each other. A member is a cache that has joined a session server. */
export type SessionMessage =
  /** Every protocol's encoding has these. This protocol sends none, and ignores them. */
  | LeaseMessage
  /** Cache to session server, once in each session of the link. `origin` is the id of the cache's origin. */
  | { readonly type: 'join'; readonly origin: string }
  /** Session server to member: the ids of all members that cache the same origin. */
  | { readonly type: 'roster'; readonly members: readonly string[] }
  /** Session server to cache: the server has no room for another member. */
  | { readonly type: 'full' }
  /** Member to member: opens the link early, so that a miss does not have to wait for the handshake. */
  | { readonly type: 'hello' }
  /** Member to every other member: do you hold a clean copy of this? With `version`, no other version will do. */
  | {
      readonly type: 'ask';
      readonly id: number;
      readonly origin: string;
      readonly path: string;
      readonly kind: 'file' | 'directory';
      readonly version?: string;
    }
  /** Answers the `ask` with the same `id`: yes. For a directory, only `learnedAt` describes the listing. */
  | {
      readonly type: 'offer';
      readonly id: number;
      readonly path: string;
      readonly version: string;
      readonly size: number;
      readonly modifiedAt: number;
      /** The wall time at which some cache had it from the origin. */
      readonly learnedAt: number;
      readonly sha256: string;
    }
  /** Answers the `ask` with the same `id`: no. */
  | { readonly type: 'lack'; readonly id: number; readonly path: string }
  /** Accepts an offer. The answer is a transfer, which fails if the holder no longer has that version. */
  | {
      readonly type: 'fetch';
      readonly id: number;
      readonly origin: string;
      readonly path: string;
      readonly kind: 'file' | 'directory';
      readonly version?: string;
    }
  /** The header of the transfer that answers the `fetch` with the same `id`. It never reaches a machine. */
  | { readonly type: 'content'; readonly id: number };

export type Offer = Extract<SessionMessage, { type: 'offer' }>;
export type Request = Extract<SessionMessage, { type: 'ask' | 'fetch' }>;

const request = { id: uint, origin: text, path: text, kind: oneOf('file', 'directory'), version: optional(text) };

export const codec: MessageCodec<SessionMessage> = messageCodec<SessionMessage>({
  join: { origin: text },
  roster: { members: list(text) },
  full: {},
  hello: {},
  ask: request,
  offer: { id: uint, path: text, version: text, size: uint, modifiedAt: float, learnedAt: float, sha256: text },
  lack: { id: uint, path: text },
  fetch: request,
  content: { id: uint },
});
