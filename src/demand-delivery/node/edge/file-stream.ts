// The body of a transfer between edges: an offer that describes the file, and then its bytes. Each of them is a block:
// a 32-bit length, a SHA-256 and the content. From a stored copy, the blocks are its pieces under the digests that were
// taken as they left the origin. From a fetch in progress, they are as long as the origin's chunks.
import { ByteReader } from '../../../core/byte-reader.js';
import { equalBytes } from '../../../core/bytes.js';
import { bytes, decode, encode, optional, record } from '../../../core/encoding/fields.js';
import type { FileInfo } from '../../../core/storage.js';
import { DIGEST_BYTES, digestOf } from '../../machine/digests.js';
import { wrongBytes } from '../../machine/edge/download.js';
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

/** Splits such a body into its blocks. Throws CORRUPT for a body that is malformed. */
export class FileStreamReader {
  readonly #body: ByteReader;

  constructor(next: () => Promise<IteratorResult<Uint8Array>>) {
    this.#body = new ByteReader(next, () => wrongBytes('too few bytes'));
  }

  async offer(): Promise<{ info: FileInfo; digests: Uint8Array | undefined }> {
    const { digests, ...file } = decode(offer, await this.checkedBlock(MAX_OFFER_BYTES));
    return { info: { ...file, kind: 'file' }, digests };
  }

  /** The next block, which must match the digest in its own header. */
  async checkedBlock(maxBytes: number): Promise<Uint8Array> {
    const { content, digest } = await this.#block(1, maxBytes);
    if (equalBytes(digestOf(content), digest)) return content;
    throw wrongBytes('bytes that do not match their SHA-256');
  }

  /** The next piece of a copy, unchecked: the machine compares its digest with the one in the offer. */
  async piece(length: number): Promise<Uint8Array> {
    return (await this.#block(length, length)).content;
  }

  async #block(minBytes: number, maxBytes: number): Promise<{ content: Uint8Array; digest: Uint8Array }> {
    const header = await this.#body.exactly(LENGTH_BYTES + DIGEST_BYTES);
    const length = new DataView(header.buffer).getUint32(0);
    if (length < minBytes || length > maxBytes) throw wrongBytes(`a block of ${length} bytes`);
    return { content: await this.#body.exactly(length), digest: header.subarray(LENGTH_BYTES) };
  }
}
