import { CoveyError } from './errors.js';

/** Joins chunks. A single chunk is returned as it is. */
export function concatBytes(chunks: readonly Uint8Array[]): Uint8Array {
  if (chunks.length === 1 && chunks[0]) return chunks[0];
  const whole = new Uint8Array(chunks.reduce((size, chunk) => size + chunk.length, 0));
  let offset = 0;
  for (const chunk of chunks) {
    whole.set(chunk, offset);
    offset += chunk.length;
  }
  return whole;
}

/** Reads a stream to its end. The caller must know that it fits in memory. */
export async function collectBytes(body: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<Uint8Array> {
  const chunks: Uint8Array[] = [];
  for await (const chunk of body) chunks.push(chunk);
  return concatBytes(chunks);
}

/** Reads a stream that must have exactly `size` bytes, or else throws CORRUPT. */
export async function collectExactly(size: number, body: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const data = new Uint8Array(size);
  let length = 0;
  for await (const chunk of body) {
    length += chunk.length;
    if (length > size) break;
    data.set(chunk, length - chunk.length);
  }
  if (length !== size) throw new CoveyError('CORRUPT', `a file's content is not the ${size} bytes that it should be.`);
  return data;
}

/** Ends a body that may not have been read. It does not wait, since the body may be the very thing that hangs. */
export function cancelStream(iterator: AsyncIterator<unknown> | Iterator<unknown> | undefined): void {
  void (async () => iterator?.return?.())().catch(() => undefined);
}

export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}

export function toHex(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}
