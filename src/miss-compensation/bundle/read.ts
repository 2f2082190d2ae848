import { sha256 } from '#sha256';
import { invalid } from '../../core/arguments.js';
import { ByteReader } from '../../core/byte-reader.js';
import { equalBytes, toHex } from '../../core/bytes.js';
import { show } from '../../core/errors.js';
import type { BundleOptions } from '../api.js';
import {
  type BundleEntry,
  checkManifestSize,
  corrupt,
  isCarried,
  MANIFEST_NAME,
  type Manifest,
  ManifestParser,
  memberOf,
  SEAL_NAME,
  sealOf,
} from './manifest.js';
import { Progress } from './progress.js';
import { BLOCK_BYTES, claimedSize, endOfArchive, headerOf, paddingAfter } from './tar.js';

const MAX_PIECE_BYTES = 256 * 1024;
const MAX_LINE_LENGTH = 64 * 1024;

/**
 * Reads a bundle once, from start to end. Its manifest decides every byte that follows, so the reader parses no tar:
 * it compares headers with those that it would have written, and content with its hash.
 */
export class BundleReader {
  readonly #source: ByteReader;

  constructor(next: () => Promise<IteratorResult<unknown>>) {
    this.#source = new ByteReader(
      async () => checkChunk(await next()),
      () => corrupt('it is cut short'),
    );
  }

  async manifest(): Promise<Manifest> {
    const header = await this.#source.exactly(BLOCK_BYTES);
    const size = claimedSize(header);
    if (!equalBytes(header, headerOf({ name: MANIFEST_NAME, size, modifiedAt: 0 }))) {
      throw corrupt('it does not start as a Covey bundle does');
    }
    checkManifestSize(size);
    const parser = new ManifestParser();
    const utf8 = new TextDecoder();
    const hash = sha256();
    let rest = '';
    for await (const piece of this.#pieces(size)) {
      hash.update(piece);
      const lines = (rest + utf8.decode(piece, { stream: true })).split('\n');
      rest = lines.pop() ?? '';
      if (rest.length > MAX_LINE_LENGTH) throw corrupt('a line of its manifest is too long');
      for (const line of lines) parser.add(line);
    }
    if (rest !== '') throw corrupt('its manifest ends within a line');
    const seal = sealOf(toHex(hash.digest()));
    const sealHeader = headerOf({ name: SEAL_NAME, size: seal.length, modifiedAt: 0 });
    for (const bytes of [paddingAfter(size), sealHeader, seal, paddingAfter(seal.length)]) {
      await this.#expect(bytes, 'its manifest');
    }
    return parser.finish();
  }

  /**
   * Hands each file's content to `take`, which may leave it unread. A body throws at its end if it is not what the
   * manifest says. The bundle is whole only once this resolves.
   */
  async files(
    { entries }: Manifest,
    take: (entry: BundleEntry, body: AsyncIterable<Uint8Array>) => Promise<void> | void,
    onProgress?: BundleOptions['onProgress'],
  ): Promise<void> {
    const progress = new Progress(entries, onProgress);
    for (const entry of entries) {
      const member = memberOf(entry);
      if (member) await this.#expect(headerOf(member), show(entry.path));
      if (!isCarried(entry)) continue;
      const body = this.#content(entry, progress);
      await take(entry, body);
      for await (const _ of body);
      await this.#expect(paddingAfter(entry.size), show(entry.path));
      progress.add(1, 0);
    }
    await this.#expect(endOfArchive(), 'its end');
    if (await this.#source.hasMore()) throw corrupt('something follows its end');
  }

  async *#content(entry: BundleEntry, progress: Progress): AsyncGenerator<Uint8Array> {
    const hash = sha256();
    for await (const piece of this.#pieces(entry.size)) {
      hash.update(piece);
      progress.add(0, piece.length);
      yield piece;
    }
    if (toHex(hash.digest()) !== entry.sha256) throw corrupt(`${show(entry.path)} is damaged`);
  }

  async #expect(bytes: Uint8Array, part: string): Promise<void> {
    if (!equalBytes(await this.#source.exactly(bytes.length), bytes)) throw corrupt(`${part} is damaged`);
  }

  async *#pieces(size: number): AsyncGenerator<Uint8Array> {
    for (let left = size; left > 0; ) {
      const piece = await this.#source.atMost(Math.min(left, MAX_PIECE_BYTES));
      left -= piece.length;
      yield piece;
    }
  }
}

function checkChunk({ done, value }: IteratorResult<unknown>): IteratorResult<Uint8Array> {
  if (done) return { done, value };
  if (value instanceof Uint8Array) return { value };
  throw invalid('each chunk of a bundle', 'a Uint8Array', value);
}
