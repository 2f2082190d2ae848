import PQueue from 'p-queue';
import { list } from '../../../core/encoding/fields.js';
import type { Store } from '../../../core/storage.js';
import { keyPrefix, keysOf } from '../../../core/stores.js';
import { allOrFirstError } from '../../../runtime/calls.js';
import { STORE_CONCURRENCY } from '../../limits.js';
import type { SiteServerCommand } from '../../machine/server/inputs.js';
import type { SiteServerEffect } from '../../machine/server/outputs.js';
import { fileFacts, stamp } from '../../messages.js';
import { encodeRecord, readSoundRecord } from '../records.js';

const progressField = list(stamp);

/** A site server's catalog in a store: a blob for each path, and one for the version vector. */
export class CatalogStore {
  readonly #store: Store;
  readonly #files: string;
  readonly #progress: string;
  readonly #queue = new PQueue({ concurrency: STORE_CONCURRENCY });

  constructor(store: Store, name: string) {
    this.#store = store;
    this.#files = `${keyPrefix('site-server', name)}files`;
    this.#progress = `${keyPrefix('site-server', name)}progress`;
  }

  /** Damaged entries are left out. The server learns them again from its clients and neighbours. */
  async load(): Promise<Extract<SiteServerCommand, { type: 'loaded' }>> {
    const keys = await keysOf(this.#store, this.#files);
    const entries = await this.#queue.addAll(keys.map((key) => () => readSoundRecord(this.#store, key, fileFacts)));
    const files = entries.filter((facts) => facts !== undefined);
    if (files.length < keys.length) {
      // By the version vector, a covered file that the catalog lacks was removed. The files of the damaged entries
      // would be taken for removed ones when a client reports them, so the vector is dropped too.
      await this.#store.delete(this.#progress);
      await this.#each(
        keys.filter((_, index) => !entries[index]),
        (key) => this.#store.delete(key),
      );
    }
    return {
      type: 'loaded',
      files,
      progress: (await readSoundRecord(this.#store, this.#progress, progressField)) ?? [],
    };
  }

  async save({ files, progress, forgotten }: Extract<SiteServerEffect, { type: 'save' }>): Promise<void> {
    await this.#each(files, (facts) => this.#store.write(this.#files + facts.path, encodeRecord(fileFacts, facts)));
    if (progress) await this.#store.write(this.#progress, encodeRecord(progressField, progress));
    await this.#each(forgotten, (path) => this.#store.delete(this.#files + path));
  }

  /** Fails only when all have ended, so that no write of one batch can land after one of the next. */
  #each<T>(items: readonly T[], action: (item: T) => Promise<void>): Promise<void> {
    return allOrFirstError(items.map((item) => this.#queue.add(() => action(item))));
  }
}
