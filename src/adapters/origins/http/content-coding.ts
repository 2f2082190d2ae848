// Object stores and CDNs send a content coding (RFC 9110, section 8.4) even when they are asked for none.
import type { IncomingHttpHeaders } from 'node:http';
import { pipeline, Readable, type Transform } from 'node:stream';
import {
  constants,
  createBrotliDecompress,
  createGunzip,
  createInflate,
  createInflateRaw,
  gunzipSync,
} from 'node:zlib';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';

const GZIP_NAME = /\.(gz|tgz|taz|svgz)$/i;
/** Enough for any gzip header and the start of what it holds. */
const SNIFFED_BYTES = 1024;

/** The codings of a reply, in the order in which they were applied. */
export function codingsOf(headers: IncomingHttpHeaders): string[] {
  const codings = (headers['content-encoding'] ?? '').toLowerCase().split(',');
  // S3 leaves "aws-chunked" on some objects, although it describes only their upload.
  return codings.map((coding) => coding.trim().replace(/^x-/, '')).filter((c) => !/^(identity|aws-chunked|)$/.test(c));
}

/** The content of the file `name`, with the codings undone. Throws UNAVAILABLE where that cannot be done. */
export async function* decoded(
  body: AsyncIterable<Uint8Array>,
  codings: readonly string[],
  name: string,
): AsyncGenerator<Uint8Array> {
  const coding = codings.at(-1);
  if (coding === undefined) return yield* body;
  const source = body[Symbol.asyncIterator]();
  try {
    const start = await atLeast(source, SNIFFED_BYTES);
    const whole = startingWith(start, source);
    if (start.length === 0 || (codings.length === 1 && isOwnFormat(name, coding, start))) return yield* whole;
    const plain = pipeline(Readable.from(whole, { objectMode: false }), decoderFor(coding, start), () => {});
    yield* decoded(plain, codings.slice(0, -1), name);
  } catch (cause) {
    if (cause instanceof CoveyError) throw cause;
    throw new CoveyError('UNAVAILABLE', `${show(name)} cannot be decoded (${reasonOf(cause)}).`, { cause });
  } finally {
    source.return?.().catch(() => {});
  }
}

/**
 * Apache's AddEncoding labels "a.tar.gz" as a tar file in gzip coding, and the file is the bytes as they come. A CDN may
 * instead compress the archive once more, which shows as gzip within gzip.
 */
function isOwnFormat(name: string, coding: string, start: Buffer): boolean {
  if (coding === 'br') return /\.br$/i.test(name);
  if (coding === 'zstd') return /\.zst$/i.test(name);
  if (coding !== 'gzip' || !GZIP_NAME.test(name)) return false;
  try {
    const inner = gunzipSync(start.subarray(0, SNIFFED_BYTES), { finishFlush: constants.Z_SYNC_FLUSH });
    return inner[0] !== 0x1f || inner[1] !== 0x8b;
  } catch {
    return true;
  }
}

function decoderFor(coding: string, start: Buffer): Transform {
  if (coding === 'gzip') return createGunzip();
  if (coding === 'br') return createBrotliDecompress();
  // Some servers leave out the zlib wrapper (RFC 9110, section 8.4.1.2), whose first byte ends in the digit 8.
  if (coding === 'deflate') return ((start[0] ?? 0) & 0x0f) === 8 ? createInflate() : createInflateRaw();
  throw new Error(`the content coding ${show(coding)} is unknown`);
}

async function atLeast(source: AsyncIterator<Uint8Array>, length: number): Promise<Buffer> {
  let start = Buffer.alloc(0);
  while (start.length < length) {
    const next = await source.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  return start;
}

async function* startingWith(start: Uint8Array, rest: AsyncIterator<Uint8Array>): AsyncGenerator<Uint8Array> {
  yield start;
  for (let next = await rest.next(); !next.done; next = await rest.next()) yield next.value;
}
