import { checkCallOptions } from '../core/arguments.js';
import {
  checkListOptions,
  checkPrefix,
  checkRange,
  checkStoreKey,
  chunksOf,
  clampRange,
  READ_OPTIONS,
} from '../core/blobs.js';
import { concatBytes } from '../core/bytes.js';
import type { ByteRange, Store } from '../core/storage.js';

const CHUNK_BYTES = 64 * 1024;

/** A store that lasts as long as the object does. It copies bytes in and out, and sets no limit of its own. */
export function memoryStore(): Store {
  const blobs = new Map<string, Uint8Array>();
  return {
    async write(key, content, options) {
      checkStoreKey(key);
      checkCallOptions('write', options);
      const chunks: Uint8Array[] = [];
      // Copied as they come, since a producer may fill the same buffer again.
      for await (const chunk of chunksOf(content, options?.signal)) chunks.push(new Uint8Array(chunk));
      blobs.set(key, concatBytes(chunks));
    },

    async read(key, options) {
      checkCallOptions('read', options, READ_OPTIONS);
      const range = checkRange(options);
      const blob = blobs.get(checkStoreKey(key));
      return blob && { size: blob.length, body: copiesOf(blob, clampRange(range, blob.length), options?.signal) };
    },

    async delete(key) {
      blobs.delete(checkStoreKey(key));
    },

    async *list(prefix, options) {
      checkPrefix(prefix);
      checkListOptions(options);
      // A snapshot, so that the listing ends even if the caller writes new keys while it iterates.
      const matches = [...blobs].filter(([key]) => key.startsWith(prefix));
      for (const [key, blob] of matches) {
        options?.signal?.throwIfAborted();
        yield { key, size: blob.length };
      }
    },
  };
}

async function* copiesOf(
  blob: Uint8Array,
  { start, end }: Required<ByteRange>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  for (let offset = start; offset < end; offset += CHUNK_BYTES) {
    signal?.throwIfAborted();
    yield blob.slice(offset, Math.min(offset + CHUNK_BYTES, end));
  }
}
