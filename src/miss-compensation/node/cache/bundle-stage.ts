import { show } from '../../../core/errors.js';
import { inBatches } from '../../../runtime/batches.js';
import { type BundleEntry, corrupt } from '../../bundle/manifest.js';
import { FILES_AT_ONCE } from '../../limits.js';
import { KEYS } from '../../records.js';
import { pipeTo } from './content.js';
import type { Io } from './io.js';

/** Smaller files are read whole, so that their writes can overlap. */
const SMALL_FILE_BYTES = 256 * 1024;

/** Puts a bundle's files into blobs that no record names yet, so that they count for nothing until the import commits. */
export class Stage {
  readonly #io: Io;
  readonly #blobs: ReadonlyMap<string, string>;
  readonly #begun: string[] = [];
  readonly #writes: Promise<void>[] = [];

  /** `blobs` names a blob for each path that is wanted. */
  constructor(io: Io, blobs: ReadonlyMap<string, string>) {
    this.#io = io;
    this.#blobs = blobs;
  }

  async take({ path, size }: BundleEntry, body: AsyncIterable<Uint8Array>): Promise<void> {
    const blob = this.#blobs.get(path);
    if (blob === undefined) return;
    const { store, storeIo } = this.#io;
    this.#begun.push(blob);
    if (size > SMALL_FILE_BYTES) return store.write(KEYS.blob + blob, body);
    const { data } = await pipeTo(store, body, size, 'memory', () => corrupt(`${show(path)} is damaged`));
    const write = storeIo.save(KEYS.blob + blob, data);
    // The write is awaited later, below or in `finish`. Until then, its failure must not count as unhandled.
    write.catch(() => undefined);
    if (this.#writes.push(write) >= FILES_AT_ONCE) await this.#writes.shift();
  }

  async finish(): Promise<void> {
    await Promise.all(this.#writes);
  }

  /** Deletes the staged blobs. Any that cannot be deleted now are swept at the next start. */
  async discard(): Promise<void> {
    await Promise.allSettled(this.#writes);
    const erase = (blob: string): Promise<void> => this.#io.storeIo.erase(KEYS.blob + blob).catch(() => undefined);
    await inBatches(this.#begun.splice(0), FILES_AT_ONCE, erase);
  }
}
