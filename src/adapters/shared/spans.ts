import { CoveyError, show } from '../../core/errors.js';
import type { FileInfo } from '../../core/storage.js';
import { reportProgress } from '../../runtime/progress.js';

/**
 * Passes on a body that must have `length` bytes. The last chunk is held back until the body has ended without error: a
 * client that has received all the bytes takes the file as complete, and would never see an error that came after them.
 */
export async function* exactly(
  body: AsyncIterable<Uint8Array>,
  length: number,
  path: string,
): AsyncGenerator<Uint8Array, void> {
  let seen = 0;
  let last: Uint8Array | undefined;
  for await (const chunk of body) {
    if (chunk.length === 0) continue;
    seen += chunk.length;
    if (seen > length) throw new CoveyError('UNAVAILABLE', `${show(path)} went on past its ${length} bytes.`);
    if (seen < length) yield chunk;
    else last = chunk;
  }
  if (seen < length) throw new CoveyError('UNAVAILABLE', `${show(path)} ended after ${seen} of ${length} bytes.`);
  if (last) yield last;
}

/**
 * Drops `skip` bytes and stops after `take` more, for servers that send more than was asked for. The dropped bytes are
 * reported on `signal` as progress, or the caller would take them for silence.
 */
export async function* sliced(
  body: AsyncIterable<Uint8Array>,
  skip: number,
  take: number,
  signal?: AbortSignal,
): AsyncGenerator<Uint8Array> {
  let offset = -skip;
  for await (const chunk of body) {
    const from = Math.max(0, -offset);
    const length = Math.min(chunk.length, take - offset) - from;
    // A plain view, since the `slice` of a Buffer does not copy and would surprise readers.
    if (length > 0) yield new Uint8Array(chunk.buffer, chunk.byteOffset + from, length);
    else reportProgress(signal);
    offset += chunk.length;
    if (offset >= take) return;
  }
}

/**
 * Throws CONFLICT if a file changed during its download. Servers go on sending a file that is being overwritten, so
 * only its version afterwards shows that the bytes may be mixed.
 */
export function confirmUnchanged(before: FileInfo, after: FileInfo | undefined): void {
  if (after?.version === before.version) return;
  throw new CoveyError('CONFLICT', `${show(before.path)} changed while it was being read. Read it again.`);
}

export async function* noBytes(): AsyncGenerator<Uint8Array> {}
