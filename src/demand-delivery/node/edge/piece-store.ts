import { cancelStream, equalBytes } from '../../../core/bytes.js';
import { bytes, record, text, uint } from '../../../core/encoding/fields.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { Store } from '../../../core/storage.js';
import { readBytes } from '../../../core/stores.js';
import { inBatches } from '../../../runtime/batches.js';
import { DIGEST_BYTES, digestOf } from '../../machine/digests.js';
import type { EdgeCopy } from '../../machine/edge/content.js';
import { fileShape } from '../../messages.js';
import { readRecord, writeRecord } from '../stored-record.js';

/** In batches, since a store may hold 500,000 files, and a queue would keep a promise for each. */
const BLOBS_AT_ONCE = 32;

const manifest = record({ ...fileShape, origin: text, pieceBytes: uint, digests: bytes });

interface PieceStoreOptions {
  readonly store: Store;
  readonly prefix: string;
  readonly pieceBytes: number;
  warn(message: string): void;
}

/**
 * An edge's files in a store. A file is a blob per piece, so that it can be read while it arrives, and a manifest that
 * is written last and erased first. Pieces without a manifest are not a file, and the next start removes them.
 */
export class PieceStore {
  readonly #options: PieceStoreOptions;
  /** Covers the erasures begun so far. A write waits for just those: on a busy edge there may always be later ones. */
  #erased: Promise<void> = Promise.resolve();

  constructor(options: PieceStoreOptions) {
    this.#options = options;
  }

  /** The whole files, oldest first, and the highest id in use. Everything else is removed. */
  async load(): Promise<{ copies: EdgeCopy[]; lastId: number }> {
    const { store, prefix } = this.#options;
    const sizes = new Map<string, number>();
    const ids = new Set<number>();
    for await (const { key, size } of store.list(`${prefix}file/`)) {
      sizes.set(key, size);
      ids.add(Number.parseInt(key.slice(`${prefix}file/`.length), 10) || 0);
    }
    const sorted = [...ids].sort((a, b) => a - b);
    const copies = (await inBatches(sorted, BLOBS_AT_ONCE, (id) => this.#readCopy(id, sizes))).filter(
      (copy) => copy !== undefined,
    );
    for (const { id, info } of copies) {
      for (const key of [this.#keyOf(id, 'manifest'), ...this.#pieceKeys(id, info.size)]) sizes.delete(key);
    }
    await inBatches([...sizes.keys()], BLOBS_AT_ONCE, (key) => this.#delete(key));
    return { copies, lastId: sorted.at(-1) ?? 0 };
  }

  async writePiece(id: number, index: number, piece: Uint8Array): Promise<void> {
    // The files that were evicted to make room for this piece must be gone first, or the store could exceed `maxBytes`.
    await this.settled();
    await this.#options.store.write(this.#keyOf(id, index), piece);
  }

  commit({ id, origin, info, digests }: EdgeCopy): Promise<void> {
    const { store, pieceBytes } = this.#options;
    return writeRecord(store, this.#keyOf(id, 'manifest'), manifest, { ...info, origin, pieceBytes, digests });
  }

  erase(id: number, size: number): void {
    const erasure = this.#delete(this.#keyOf(id, 'manifest')).then(() =>
      inBatches(this.#pieceKeys(id, size), BLOBS_AT_ONCE, (key) => this.#delete(key)),
    );
    this.#erased = this.#erased.then(async () => void (await erasure));
  }

  settled(): Promise<void> {
    return this.#erased;
  }

  /** Throws unless the piece is as it was when it left the origin. */
  async verifiedPiece(id: number, index: number, digest: Uint8Array): Promise<Uint8Array> {
    const piece = await readBytes(this.#options.store, this.#keyOf(id, index));
    if (piece && equalBytes(digestOf(piece), digest)) return piece;
    throw damaged(index);
  }

  /** Serves a hit. It relies on the store's own check for damage, which is several times as fast as SHA-256. */
  async *read({ id, info }: EdgeCopy, start: number, end: number): AsyncGenerator<Uint8Array> {
    const { store, pieceBytes } = this.#options;
    const open = async (index: number): Promise<AsyncIterable<Uint8Array> | undefined> => {
      const first = index * pieceBytes;
      if (first >= end) return undefined;
      const range = { start: Math.max(0, start - first), end: Math.min(pieceBytes, end - first) };
      const blob = await store.read(this.#keyOf(id, index), range);
      if (blob?.size === Math.min(pieceBytes, info.size - first)) return blob.body;
      cancelStream(blob?.body[Symbol.asyncIterator]());
      throw damaged(index);
    };
    let index = Math.floor(start / pieceBytes);
    let ahead = open(index);
    try {
      for (let body = await ahead; body; body = await ahead) {
        ahead = open(++index);
        ahead.catch(() => {});
        yield* body;
      }
    } finally {
      await ahead.then((body) => cancelStream(body?.[Symbol.asyncIterator]())).catch(() => {});
    }
  }

  async #readCopy(id: number, sizes: ReadonlyMap<string, number>): Promise<EdgeCopy | undefined> {
    const { store, pieceBytes } = this.#options;
    const stored = await readRecord(store, this.#keyOf(id, 'manifest'), manifest).catch((error) =>
      this.#options.warn(`A stored file cannot be used, and is removed: ${reasonOf(error)}`),
    );
    if (!stored || stored.pieceBytes !== pieceBytes) return undefined;
    const { path, size, modifiedAt, version, origin, digests } = stored;
    if (digests.length !== Math.ceil(size / pieceBytes) * DIGEST_BYTES) return undefined;
    const storedBytes = this.#pieceKeys(id, size).reduce((sum, key) => sum + (sizes.get(key) ?? 0), 0);
    const info = { path, kind: 'file', size, modifiedAt, version } as const;
    return storedBytes === size ? { id, origin, info, digests: new Uint8Array(digests) } : undefined;
  }

  async #delete(key: string): Promise<void> {
    try {
      await this.#options.store.delete(key);
    } catch (error) {
      this.#options.warn(`A blob could not be removed, and takes up room until the next start: ${reasonOf(error)}`);
    }
  }

  #pieceKeys(id: number, size: number): string[] {
    return Array.from({ length: Math.ceil(size / this.#options.pieceBytes) }, (_, index) => this.#keyOf(id, index));
  }

  #keyOf(id: number, part: number | 'manifest'): string {
    return `${this.#options.prefix}file/${id}/${part}`;
  }
}

function damaged(index: number): CoveyError {
  return new CoveyError('CORRUPT', `piece ${index} of the stored copy is missing or damaged.`);
}
