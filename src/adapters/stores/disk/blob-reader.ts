import type { FileHandle } from 'node:fs/promises';
import { CoveyError, show } from '../../../core/errors.js';
import type { ByteRange } from '../../../core/storage.js';
import { readAt } from '../../shared/file-system/file-io.js';
import {
  BLOCK_BYTES,
  CHECKSUM_BYTES,
  checksum,
  claimedHeaderBytes,
  decodeHeader,
  type Header,
  headerBytes,
  STRIDE_BYTES,
} from './format.js';

const USUAL_HEADER_BYTES = 512;
const BLOCKS_PER_READ = 2;

export function corrupt(key: string, part: string): CoveyError {
  return new CoveyError('CORRUPT', `${part} of the stored blob ${show(key)} is damaged. Write it again or delete it.`);
}

/** Undefined if the header is damaged. */
export async function readHeader(file: FileHandle): Promise<Header | undefined> {
  return decodeHeader(await readHeaderBytes(file));
}

/** The start of a file, up to at least where its header claims to end. */
export async function readHeaderBytes(file: FileHandle): Promise<Buffer> {
  const start = await readAt(file, 0, USUAL_HEADER_BYTES);
  const length = claimedHeaderBytes(start);
  return length > start.length ? readAt(file, 0, length) : start;
}

/** Walks the blocks that a range touches, and yields each only after checking it. */
export class BlobReader {
  readonly #file: FileHandle;
  readonly #header: Header;
  readonly #range: Required<ByteRange>;
  readonly #endBlock: number;
  #block: number;
  #ahead: Promise<Buffer> | undefined;

  constructor(file: FileHandle, header: Header, range: Required<ByteRange>) {
    this.#file = file;
    this.#header = header;
    this.#range = range;
    this.#block = Math.floor(range.start / BLOCK_BYTES);
    this.#endBlock = range.start < range.end ? Math.ceil(range.end / BLOCK_BYTES) : this.#block;
  }

  /** Reads a short range at once. Resolves to true if the file is then no longer needed. */
  async preload(): Promise<boolean> {
    if (this.#endBlock - this.#block > BLOCKS_PER_READ) return false;
    this.#ahead = this.#readFrom(this.#block);
    await this.#ahead;
    return true;
  }

  /** `explain` turns a file system error into the error to throw. */
  async *chunks(explain: (error: unknown) => unknown): AsyncGenerator<Uint8Array> {
    while (this.#block < this.#endBlock) {
      const stored = await (this.#ahead ?? this.#readFrom(this.#block)).catch((error) =>
        Promise.reject(explain(error)),
      );
      const next = Math.min(this.#block + BLOCKS_PER_READ, this.#endBlock);
      // The disk works on the next blocks while these are checked and sent.
      this.#ahead = this.#readFrom(next);
      this.#ahead.catch(() => {});
      for (let offset = 0; this.#block < next; this.#block++, offset += STRIDE_BYTES) {
        yield this.#verified(stored.subarray(offset));
      }
    }
  }

  async #readFrom(block: number): Promise<Buffer> {
    const blocks = Math.min(BLOCKS_PER_READ, this.#endBlock - block);
    if (blocks === 0) return Buffer.alloc(0);
    const dataBytes = Math.min(blocks * BLOCK_BYTES, this.#header.size - block * BLOCK_BYTES);
    const position = headerBytes(this.#header.key.length) + block * STRIDE_BYTES;
    return readAt(this.#file, position, dataBytes + blocks * CHECKSUM_BYTES);
  }

  #verified(stored: Buffer): Uint8Array {
    const { key, size, salt } = this.#header;
    const offset = this.#block * BLOCK_BYTES;
    const length = Math.min(BLOCK_BYTES, size - offset);
    const expected = stored.subarray(length, length + CHECKSUM_BYTES);
    if (!checksum(salt, this.#block, stored.subarray(0, length)).equals(expected)) {
      throw corrupt(key, `the block at byte ${offset}`);
    }
    const from = Math.max(0, this.#range.start - offset);
    const to = Math.min(length, this.#range.end - offset);
    return new Uint8Array(stored.buffer, stored.byteOffset + from, to - from);
  }
}
