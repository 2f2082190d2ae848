// A TCP stream is a series of records: a length in four big-endian bytes, then that many bytes.

const HEADER_BYTES = 4;
/** A header with this length is a heartbeat: no body follows it. */
const HEARTBEAT_LENGTH = 0xffff_ffff;

export const HEARTBEAT = headerOf(HEARTBEAT_LENGTH);

export function headerOf(length: number): Buffer {
  const header = Buffer.allocUnsafe(HEADER_BYTES);
  header.writeUInt32BE(length);
  return header;
}

export function recordOf(body: Uint8Array): Buffer {
  const record = Buffer.allocUnsafe(HEADER_BYTES + body.length);
  record.writeUInt32BE(body.length);
  record.set(body, HEADER_BYTES);
  return record;
}

/** Cuts a stream into records. It never writes to memory that it has handed out. */
export class RecordReader {
  /** The largest body accepted. It may be changed between two records. */
  maxBytes: number;
  readonly #onRecord: (body: Uint8Array) => void;
  #length = 0;
  #headerBytesRead = 0;
  /** A record that spans chunks, and how much of it has come. */
  #partial: Uint8Array | undefined;
  #filled = 0;

  constructor(maxBytes: number, onRecord: (body: Uint8Array) => void) {
    this.maxBytes = maxBytes;
    this.#onRecord = onRecord;
  }

  /** False if a record is over the limit. The rest of the stream then has no meaning. */
  push(chunk: Uint8Array): boolean {
    let at = this.#partial ? this.#fill(this.#partial, chunk, 0) : 0;
    while (at < chunk.length) {
      this.#length = ((this.#length << 8) | (chunk[at++] ?? 0)) >>> 0;
      if (++this.#headerBytesRead < HEADER_BYTES) continue;
      const length = this.#length;
      this.#length = this.#headerBytesRead = 0;
      if (length === HEARTBEAT_LENGTH) continue;
      if (length > this.maxBytes) return false;
      if (at + length > chunk.length) {
        this.#partial = new Uint8Array(length);
        this.#filled = 0;
        at = this.#fill(this.#partial, chunk, at);
      } else {
        this.#onRecord(new Uint8Array(chunk.buffer, chunk.byteOffset + at, length));
        at += length;
      }
    }
    return true;
  }

  #fill(body: Uint8Array, chunk: Uint8Array, at: number): number {
    const part = chunk.subarray(at, at + body.length - this.#filled);
    body.set(part, this.#filled);
    this.#filled += part.length;
    if (this.#filled === body.length) {
      this.#partial = undefined;
      this.#onRecord(body);
    }
    return at + part.length;
  }
}
