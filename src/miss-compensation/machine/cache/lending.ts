import type { NodeId } from '../../../core/adapters.js';
import { encode } from '../../../core/encoding/fields.js';
import { isPath, isWithin } from '../../../core/paths.js';
import type { Request, SessionMessage } from '../../messages.js';
import { listingField, type OfflineBlob, statusOf } from '../../records.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

// The answering side of a session. It takes no file locks. If it did, two members that missed the same file at once
// would each hold their own lock on it, and wait for an answer that needs the other's.

/** The `offer` or `lack` that answers an `ask`. */
export function answer(parts: Parts, request: Request): SessionMessage {
  const { id, path } = request;
  const held = sharedCopy(parts, request);
  const listing = sharedListing(parts, request);
  if (held) {
    const { fact, file, copy } = held;
    return { type: 'offer', id, path, ...statusOf(file), learnedAt: fact.learnedAt, sha256: copy.sha256 };
  }
  if (!listing) return { type: 'lack', id, path };
  return { type: 'offer', id, path, version: '', size: 0, modifiedAt: 0, learnedAt: listing.learnedAt, sha256: '' };
}

/** Answers a `fetch`. It looks the file up again, since it may have been changed or evicted after it was offered. */
export function* lend(parts: Parts, to: NodeId, request: Request): Procedure {
  let source: OfflineBlob | Uint8Array | undefined = sharedCopy(parts, request)?.copy;
  const listing = sharedListing(parts, request);
  if (listing) source = encode(listingField, { ...listing, children: parts.catalog.childrenOf(request.path, 'clean') });
  yield* parts.scheduler.perform({ kind: 'serve', to, id: request.id, source });
}

function sharedCopy(parts: Parts, request: Request): ReturnType<Parts['catalog']['cleanCopy']> {
  const held = request.kind === 'file' && isShared(parts, request) ? parts.catalog.cleanCopy(request.path) : undefined;
  return request.version === undefined || request.version === held?.file.version ? held : undefined;
}

function sharedListing(parts: Parts, request: Request): ReturnType<Parts['catalog']['listingOf']> {
  if (request.kind !== 'directory' || !isShared(parts, request)) return undefined;
  const listing = parts.catalog.listingOf(request.path);
  return listing?.exists ? listing : undefined;
}

function isShared({ settings }: Parts, { origin, path }: Request): boolean {
  if (settings.sessionServer === undefined || origin !== settings.origin || !isPath(path)) return false;
  return settings.share.some((tree) => isWithin(path, tree));
}
