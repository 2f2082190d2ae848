import { randomBytes } from 'node:crypto';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { writeAt } from '../../shared/file-system/file-io.js';
import {
  BLOCK_BYTES,
  CHECKSUM_BYTES,
  checksum,
  encodeHeader,
  headerBytes,
  SALT_BYTES,
  STRIDE_BYTES,
} from './format.js';

/** Builds one blob's file. It buffers at most one block, and opens the file only to write that out or to finish. */
export class BlobWriter {
  readonly #path: string;
  readonly #key: string;
  readonly #salt = randomBytes(SALT_BYTES);
  #file: FileHandle | undefined;
  #buffer = Buffer.alloc(0);
  #buffered = 0;
  #blocksWritten = 0;

  constructor(path: string, key: string) {
    this.#path = path;
    this.#key = key;
  }

  async append(chunk: Uint8Array): Promise<void> {
    for (let taken = 0; taken < chunk.length; ) {
      if (this.#buffered === BLOCK_BYTES) await this.#flush();
      const part = chunk.subarray(taken, taken + BLOCK_BYTES - this.#buffered);
      this.#reserve(this.#buffered + part.length + CHECKSUM_BYTES);
      this.#buffer.set(part, this.#buffered);
      this.#buffered += part.length;
      taken += part.length;
    }
  }

  /** Leaves the file complete, durable and closed. */
  async finish(): Promise<void> {
    const size = this.#blocksWritten * BLOCK_BYTES + this.#buffered;
    if (this.#buffered > 0) await this.#flush();
    const file = await this.#open();
    await writeAt(file, 0, encodeHeader({ key: this.#key, size, salt: this.#salt }));
    await file.datasync();
    await file.close();
  }

  /** Never rejects: the error that led here matters more, and the next start clears what is left. */
  async discard(): Promise<void> {
    await this.#file?.close().catch(() => {});
    await rm(this.#path, { force: true }).catch(() => {});
  }

  async #open(): Promise<FileHandle> {
    this.#file ??= await open(this.#path, 'wx');
    return this.#file;
  }

  #reserve(bytes: number): void {
    if (bytes <= this.#buffer.length) return;
    const larger = Buffer.allocUnsafe(Math.min(STRIDE_BYTES, Math.max(bytes, 2 * this.#buffer.length)));
    this.#buffer.copy(larger, 0, 0, this.#buffered);
    this.#buffer = larger;
  }

  async #flush(): Promise<void> {
    const length = this.#buffered;
    this.#buffer.set(checksum(this.#salt, this.#blocksWritten, this.#buffer.subarray(0, length)), length);
    const position = headerBytes(this.#key.length) + this.#blocksWritten * STRIDE_BYTES;
    await writeAt(await this.#open(), position, this.#buffer.subarray(0, length + CHECKSUM_BYTES));
    this.#blocksWritten++;
    this.#buffered = 0;
  }
}
