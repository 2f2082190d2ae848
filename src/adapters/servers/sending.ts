import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { setImmediate as nextTick } from 'node:timers/promises';
import { CoveyError } from '../../core/errors.js';
import type { FileInfo } from '../../core/storage.js';

const LINES_PER_CHUNK = 256;
/**
 * After this many bytes `send` yields to the event loop. With a file in memory and a fast client it would otherwise
 * never wait, and would starve all other clients.
 */
const MAX_BYTES_PER_TICK = 4 * 1024 * 1024;

interface Receiver {
  readonly stream: Writable;
  /** Aborts when the client leaves or stalls. */
  readonly signal: AbortSignal;
  /** Called just before each chunk is written. */
  sending?(bytes: number): void;
}

/** Writes chunks as fast as the client takes them, without copying. One is read ahead while another drains. */
export async function send(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  { stream, signal, sending }: Receiver,
): Promise<void> {
  let bytesThisTick = 0;
  for await (const chunk of chunks) {
    bytesThisTick += chunk.length;
    if (bytesThisTick > MAX_BYTES_PER_TICK) bytesThisTick = await nextTick(0);
    if (stream.writableNeedDrain) await once(stream, 'drain', { signal }).catch(() => {});
    signal.throwIfAborted();
    // A broken socket discards writes at once, and emits 'close' only in a later tick.
    if (!stream.writable) throw clientLeft();
    sending?.(chunk.length);
    stream.write(chunk);
  }
}

/** Joins lines into chunks as they are needed, so that a stalled client does not hold a whole listing as text. */
export function* inChunks(lines: Iterable<string>): Generator<Uint8Array> {
  let batch: string[] = [];
  for (const line of lines) {
    if (batch.push(line) < LINES_PER_CHUNK) continue;
    yield Buffer.from(batch.join(''));
    batch = [];
  }
  if (batch.length > 0) yield Buffer.from(batch.join(''));
}

/** Directories first, then by name. */
export function inListingOrder(infos: readonly FileInfo[]): FileInfo[] {
  return infos.toSorted((a, b) => {
    if (a.kind !== b.kind) return a.kind === 'directory' ? -1 : 1;
    return a.path < b.path ? -1 : 1;
  });
}

/** A file's time, kept to the years that the formats of HTTP and FTP can write. */
export function dateOf({ modifiedAt }: FileInfo): Date {
  return new Date(Math.min(Math.max(modifiedAt || 0, 0), Date.UTC(9999, 0)));
}

export function clientLeft(): CoveyError {
  return new CoveyError('CLOSED', 'the client left.');
}

export function clientStalled(stallMs: number): CoveyError {
  return new CoveyError('TIMEOUT', `the client took no bytes for ${stallMs} ms.`);
}
