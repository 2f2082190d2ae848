// The bodies of the transfers that an edge sends to others.
import { reasonOf, show } from '../../../core/errors.js';
import { digestAt } from '../../machine/digests.js';
import type { EdgeCopy } from '../../machine/edge/content.js';
import { goneError } from '../../machine/edge/read.js';
import type { Message } from '../../messages.js';
import type { ClientRead } from './client-read.js';
import type { ContentContext } from './content-context.js';
import { block, offerBlock } from './file-stream.js';

interface CopyOwner {
  /** False once the copy has been evicted or replaced. */
  isHeld(): boolean;
  warn(message: string): void;
}

/** Sends a stored copy. A piece that has rotted in the store is never passed on. */
export async function* streamCopy(
  { driver, pieceStore, pieceBytes }: ContentContext,
  { id, info, digests }: EdgeCopy,
  { start, end = info.size, path }: Message<'fetch'>,
  owner: CopyOwner,
): AsyncGenerator<Uint8Array> {
  driver.input({ type: 'read-began', fetch: id, path });
  try {
    yield* offerBlock(info, digests);
    for (let index = Math.floor(start / pieceBytes); index * pieceBytes < Math.min(end, info.size); index++) {
      const digest = digestAt(digests, index);
      const piece = await pieceStore.verifiedPiece(id, index, digest).catch((error) => {
        if (!owner.isHeld()) throw goneError();
        owner.warn(`The stored copy of ${show(path)} could not be sent to another edge: ${reasonOf(error)}`);
        driver.input({ type: 'spoiled', fetch: id, path });
        throw error;
      });
      yield* block(piece, digest);
    }
  } finally {
    driver.input({ type: 'read-ended', fetch: id, path });
  }
}

/** Sends a file that is still arriving from the origin. */
export async function* streamFetch(read: ClientRead, fetch: number, start: number): AsyncGenerator<Uint8Array> {
  const file = await read.open((call) => ({ type: 'relay', call, fetch, start }));
  if (!file) throw goneError();
  try {
    yield* offerBlock(file.info);
    for await (const chunk of file.body) yield* block(chunk);
  } finally {
    await file.body.return?.();
  }
}
