import { sha256 } from '#sha256';
import { toHex } from '../../../core/bytes.js';
import type { Store } from '../../../core/storage.js';
import type { OfflineSink, Received } from '../../machine/cache/tasks.js';
import { KEYS } from '../../records.js';

export function hashOf(data: Uint8Array): string {
  return toHex(sha256().update(data).digest());
}

/** Moves a body of exactly `size` bytes into a sink. `wrongSize` makes the error for any other. */
export async function pipeTo(
  store: Store,
  body: AsyncIterable<Uint8Array>,
  size: number,
  sink: OfflineSink,
  wrongSize: () => unknown,
): Promise<Received> {
  const hash = sha256();
  const data = new Uint8Array(sink === 'memory' ? size : 0);
  const chunks = measured(body, size, wrongSize, (chunk, offset) => {
    if (sink === 'memory') data.set(chunk, offset);
    hash.update(chunk);
  });
  if (typeof sink === 'object') await store.write(KEYS.blob + sink.blob, chunks);
  else for await (const _ of chunks);
  return { sha256: toHex(hash.digest()), data };
}

// Not nested in `pipeTo`: each new generator function leaves a prototype and a hidden class in the old generation.
async function* measured(
  body: AsyncIterable<Uint8Array>,
  size: number,
  wrongSize: () => unknown,
  see: (chunk: Uint8Array, offset: number) => void,
): AsyncGenerator<Uint8Array> {
  let offset = 0;
  for await (const chunk of body) {
    if (offset + chunk.length > size) throw wrongSize();
    see(chunk, offset);
    offset += chunk.length;
    yield chunk;
  }
  if (offset < size) throw wrongSize();
}
