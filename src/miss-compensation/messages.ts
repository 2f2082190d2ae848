import { float, list, oneOf, optional, text, uint } from '../core/encoding/fields.js';
import { inferredCodec, type LeaseMessage, type MessageCodec } from '../link/messages.js';

const wanted = {
  id: uint,
  origin: text,
  path: text,
  kind: oneOf('file', 'directory'),
  version: optional(text),
} as const;

const messages = {
  /** Member to session server, once in each session of the link. */
  join: { origin: text },
  /** Session server to member: all who cache the same origin. */
  roster: { members: list(text) },
  /** Session server to member: it admits no more. */
  full: {},
  /** Member to member: opens the link before a miss has to wait for it. */
  hello: {},
  /** Who holds this, clean? With `version`, no other will do. */
  ask: wanted,
  /** For a directory only `learnedAt` has a meaning. */
  offer: { id: uint, path: text, version: text, size: uint, modifiedAt: float, learnedAt: float, sha256: text },
  lack: { id: uint, path: text },
  /** Takes up an offer. The answer is a transfer, which fails if the offer no longer stands. */
  fetch: wanted,
  /** Heads that transfer. */
  content: { id: uint },
} as const;

/** What offline caches and session servers say to each other. Spelt out, so that the table above stays private. */
export type SessionMessage =
  | LeaseMessage
  | Readonly<
      | { type: 'join'; origin: string }
      | { type: 'roster'; members: readonly string[] }
      | { type: 'full' | 'hello' }
      | {
          type: 'ask' | 'fetch';
          id: number;
          origin: string;
          path: string;
          kind: 'file' | 'directory';
          version?: string;
        }
      | {
          type: 'offer';
          id: number;
          path: string;
          version: string;
          size: number;
          modifiedAt: number;
          learnedAt: number;
          sha256: string;
        }
      | { type: 'lack'; id: number; path: string }
      | { type: 'content'; id: number }
    >;
export type Offer = Extract<SessionMessage, { type: 'offer' }>;
export type Request = Extract<SessionMessage, { type: 'ask' | 'fetch' }>;

export const codec: MessageCodec<SessionMessage> = inferredCodec(messages);
