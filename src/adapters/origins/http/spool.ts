import { createHash, randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { reportProgress } from '../../../runtime/progress.js';
import { readAt } from '../../shared/file-system/file-io.js';

const MAX_MEMORY_BYTES = 1024 * 1024;
const MAX_SPOOLED_BYTES = 8 * 1024 ** 3;
const CHUNK_BYTES = 256 * 1024;

/** A whole body, taken in because only its end tells its size or its version. A large one is in a temporary file. */
export class Spool {
  size = 0;
  sha256 = '';
  #chunks: Uint8Array[] = [];
  #file: FileHandle | undefined;

  static async of(body: AsyncIterable<Uint8Array>, path: string, signal: AbortSignal | undefined): Promise<Spool> {
    const spool = new Spool();
    const hash = createHash('sha256');
    try {
      for await (const chunk of body) {
        reportProgress(signal);
        hash.update(chunk);
        await spool.#append(chunk, path);
      }
    } catch (cause) {
      await spool.close();
      signal?.throwIfAborted();
      if (cause instanceof CoveyError) throw cause;
      const message = `${show(path)} cannot be kept in a temporary file (${reasonOf(cause)}). Check TMPDIR.`;
      throw new CoveyError('UNAVAILABLE', message, { cause });
    }
    spool.sha256 = hash.digest('hex');
    return spool;
  }

  async *read(start: number, end: number): AsyncGenerator<Uint8Array> {
    if (!this.#file) return yield new Uint8Array(Buffer.concat(this.#chunks).subarray(start, end));
    for (let offset = start; offset < end; offset += CHUNK_BYTES) {
      const chunk = await readAt(this.#file, offset, Math.min(CHUNK_BYTES, end - offset));
      yield new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length);
    }
  }

  async close(): Promise<void> {
    this.#chunks = [];
    await this.#file?.close();
  }

  async #append(chunk: Uint8Array, path: string): Promise<void> {
    this.size += chunk.length;
    if (this.size > MAX_SPOOLED_BYTES) {
      const limit = `the limit for a file whose server gives no size or no validator is ${MAX_SPOOLED_BYTES} bytes`;
      throw new CoveyError('TOO_LARGE', `${show(path)} is too large: ${limit}.`);
    }
    this.#chunks.push(chunk);
    if (this.size <= MAX_MEMORY_BYTES) return;
    if (!this.#file) {
      const name = join(tmpdir(), `covey-${randomUUID()}`);
      this.#file = await open(name, 'wx+', 0o600);
      // Without a name, the file goes when it is closed, even by a crash.
      await unlink(name);
    }
    for (const waiting of this.#chunks.splice(0)) await this.#file.appendFile(waiting);
  }
}
