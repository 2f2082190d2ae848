import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { digestAt } from '../../machine/digests.js';
import type { EdgeCopy } from '../../machine/edge/inputs.js';
import type { Message } from '../../messages.js';
import type { ContentContext } from './content-context.js';
import { block, offerBlock } from './file-stream.js';
import type { Fill } from './fill.js';

/** What another edge is sent of a stored copy. A piece that has rotted here is never passed on. */
export async function* streamCopy(
  { driver, pieceStore, pieceBytes, copyOf, warn }: ContentContext,
  { id, info, digests }: EdgeCopy,
  { start, end = info.size, path }: Message<'fetch'>,
): AsyncGenerator<Uint8Array> {
  driver.input({ type: 'read-began', fetch: id, path });
  try {
    yield* offerBlock(info, digests);
    for (let index = Math.floor(start / pieceBytes); index * pieceBytes < Math.min(end, info.size); index++) {
      const piece = await pieceStore.verifiedPiece(id, index, digests).catch((error) => {
        if (copyOf(path, info.version)?.id !== id) throw gone();
        warn(`The stored copy of ${show(path)} could not be sent to another edge: ${reasonOf(error)}`);
        driver.input({ type: 'spoiled', fetch: id, path });
        throw error;
      });
      yield* block(piece, digestAt(digests, index));
    }
  } finally {
    driver.input({ type: 'read-ended', fetch: id, path });
  }
}

/** What another edge is sent of a file that is still arriving from the origin. */
export async function* streamFill(
  fill: Fill | undefined,
  { start, end = Number.POSITIVE_INFINITY }: Message<'fetch'>,
): AsyncGenerator<Uint8Array> {
  if (!fill?.covers(start)) throw gone();
  const cursor = { offset: start, end };
  fill.attach(cursor);
  try {
    const info = await fill.described();
    if (!info) throw gone();
    yield* offerBlock(info);
    for await (const chunk of fill.read(cursor)) {
      cursor.offset += chunk.length;
      yield* block(chunk);
    }
    if (cursor.offset < Math.min(end, info.size)) throw gone();
  } finally {
    fill.detach(cursor);
  }
}

function gone(): CoveyError {
  return new CoveyError('UNAVAILABLE', 'those bytes are not here.');
}
