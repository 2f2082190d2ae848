// The body of a transfer between edges: an offer that describes the file, and then its bytes. Each of them is a block:
// a 32-bit length, a SHA-256 and the content. From a stored copy, the blocks are its pieces under the digests that were
// taken as they left the origin. From a fetch in progress, they are as long as the origin's chunks.
import { ByteReader } from '../../../core/byte-reader.js';
import { equalBytes } from '../../../core/bytes.js';
import { bytes, decode, encode, optional, record } from '../../../core/encoding/fields.js';
import { CoveyError } from '../../../core/errors.js';
import type { FileInfo } from '../../../core/storage.js';
import { checksumOf, DIGEST_BYTES, digestAt, digestOf } from '../../machine/digests.js';
import { fileShape } from '../../messages.js';

const LENGTH_BYTES = 4;
/** Holds the digests of a file of 2 TiB. */
const MAX_OFFER_BYTES = 33 * 1024 * 1024;

const offer = record({ ...fileShape, digests: optional(bytes) });

export function offerBlock(info: FileInfo, digests?: Uint8Array): Uint8Array[] {
  return block(encode(offer, { ...info, digests }));
}

export function block(content: Uint8Array, digest = digestOf(content)): Uint8Array[] {
  const header = new Uint8Array(LENGTH_BYTES + DIGEST_BYTES);
  new DataView(header.buffer).setUint32(0, content.length);
  header.set(digest, LENGTH_BYTES);
  return [header, content];
}

/** Reads such a body. It returns nothing that it has not verified, and throws CORRUPT for wrong bytes. */
export class FileStreamReader {
  readonly #body: ByteReader;
  readonly #pieceBytes: number;
  #digests: Uint8Array | undefined;

  constructor(next: () => Promise<IteratorResult<Uint8Array>>, pieceBytes: number) {
    this.#body = new ByteReader(next, () => wrong('too few bytes'));
    this.#pieceBytes = pieceBytes;
  }

  get isFromCopy(): boolean {
    return this.#digests !== undefined;
  }

  /** `checksum` is what the edges that hold the file have announced. */
  async offer(path: string, checksum: string | undefined): Promise<FileInfo> {
    const { digests, ...file } = decode(offer, await this.#block(MAX_OFFER_BYTES, undefined));
    if (file.path !== path) throw wrong('another file');
    if (digests && checksum !== undefined && checksumOf(digests) !== checksum) throw wrong('unannounced digests');
    this.#digests = digests;
    return { ...file, kind: 'file' };
  }

  /** The block that begins at `offset` in the file. */
  bytesAt(offset: number): Promise<Uint8Array> {
    return this.#block(this.#pieceBytes, this.#digests && digestAt(this.#digests, offset / this.#pieceBytes));
  }

  async #block(maxBytes: number, published: Uint8Array | undefined): Promise<Uint8Array> {
    const header = await this.#body.exactly(LENGTH_BYTES + DIGEST_BYTES);
    const length = new DataView(header.buffer).getUint32(0);
    if (length === 0 || length > maxBytes) throw wrong(`a block of ${length} bytes`);
    const content = await this.#body.exactly(length);
    if (equalBytes(digestOf(content), published ?? header.subarray(LENGTH_BYTES))) return content;
    throw wrong('bytes that do not match their SHA-256');
  }
}

function wrong(what: string): CoveyError {
  return new CoveyError('CORRUPT', `it sent ${what}.`);
}
