import { fields, list, optional, uint } from '../../../core/encoding/fields.js';
import { hashText } from '../../../core/hash.js';
import type { Store } from '../../../core/storage.js';
import { isStoreFull, keyPrefix, surveyOf } from '../../../core/stores.js';
import { allOrFirstError } from '../../../runtime/calls.js';
import type { SiteServerCommand } from '../../machine/server/inputs.js';
import type { SiteServerEffect } from '../../machine/server/outputs.js';
import type { FileFacts } from '../../messages.js';
import { exists, type FileStamp } from '../../version.js';
import { fileFacts, stamp } from '../../wire.js';
import { encodeRecord, readRecords, readSoundRecord } from '../records.js';

type Loaded = Extract<SiteServerCommand, { type: 'loaded' }>;

/** The seal names each file that existed when the version vector was stored, by a hash, and the time of its version. */
const progressField = fields({ stamps: list(stamp), seal: optional(list(fields({ file: uint, time: uint }))) });
const removalsField = list(fileFacts);

/**
 * A site server's catalog in a store: a blob for each path, one for the version vector and one for collected tombstones.
 *
 * By the version vector, a covered file that the catalog lacks was removed. So the vector is used only if its seal shows
 * that no entry has since been damaged, lost or put back from an older backup.
 */
export class CatalogStore {
  readonly #store: Store;
  readonly #files: string;
  readonly #progress: string;
  readonly #removals: string;
  /** For each stored entry of a file that exists, the time of its version. */
  readonly #existing = new Map<string, number>();
  #stamps: readonly FileStamp[] = [];

  constructor(store: Store, name: string) {
    this.#store = store;
    this.#files = `${keyPrefix('site-server', name)}files`;
    this.#progress = `${keyPrefix('site-server', name)}progress`;
    this.#removals = `${keyPrefix('site-server', name)}removals`;
  }

  /** Entries that cannot be read are left out, and counted. The server learns them again from clients and neighbours. */
  async load(): Promise<{ loaded: Loaded; damaged: number }> {
    const { keys, damaged: hidden } = await surveyOf(this.#store, this.#files);
    const entries = await readRecords(this.#store, keys, fileFacts);
    const files = entries.filter((facts) => typeof facts === 'object');
    const damaged = hidden.length + keys.length - files.length;
    for (const facts of files) this.#note(facts);
    const { stamps = [], seal } = (await readSoundRecord(this.#store, this.#progress, progressField)) ?? {};
    const unmatched = seal && countUnmatched(seal, files);
    // An earlier release left no seal. Its vector is believed unless there is a sign of damage.
    if ((unmatched ?? damaged) === 0) this.#stamps = stamps;
    const removals = await readSoundRecord(this.#store, this.#removals, removalsField);
    return {
      loaded: { type: 'loaded', files, progress: this.#stamps, removals },
      damaged: Math.max(damaged, unmatched ?? 0),
    };
  }

  async save({ files, progress, removals, forgotten }: Extract<SiteServerEffect, { type: 'save' }>): Promise<void> {
    const deleteForgotten = (): Promise<void> =>
      allOrFirstError(forgotten.map((path) => this.#store.delete(this.#files + path)));
    try {
      // This fails only when all have ended, so that no write of one batch can land after one of the next.
      await allOrFirstError(files.map((facts) => this.#saveEntry(facts)));
      for (const path of forgotten) this.#existing.delete(path);
      if (removals) await this.#store.write(this.#removals, encodeRecord(removalsField, removals));
      if (progress || forgotten.length > 0) await this.#saveProgress(progress ?? this.#stamps);
    } catch (error) {
      // Deleting is the only way for a full store to recover. At worst it breaks the seal.
      if (isStoreFull(error)) await deleteForgotten();
      throw error;
    }
    await deleteForgotten();
  }

  async #saveEntry(facts: FileFacts): Promise<void> {
    await this.#store.write(this.#files + facts.path, encodeRecord(fileFacts, facts));
    this.#note(facts);
  }

  async #saveProgress(stamps: readonly FileStamp[]): Promise<void> {
    const seal = Array.from(this.#existing, ([path, time]) => ({ file: hashOf(path), time }));
    await this.#store.write(this.#progress, encodeRecord(progressField, { stamps, seal }));
    this.#stamps = stamps;
  }

  #note({ path, version }: FileFacts): void {
    if (exists(version)) this.#existing.set(path, version.stamp.time);
    else this.#existing.delete(path);
  }
}

/** How many of the sealed files have no entry, or an older one. */
function countUnmatched(seal: readonly { file: number; time: number }[], files: readonly FileFacts[]): number {
  const times = new Map(files.map(({ path, version }) => [hashOf(path), version?.stamp.time ?? -1]));
  return seal.filter(({ file, time }) => (times.get(file) ?? -1) < time).length;
}

/** 52 bits, so that in a full catalog a lost entry is very unlikely to hide behind another. */
function hashOf(path: string): number {
  return (hashText(path) >>> 0) * 2 ** 20 + (hashText(`${path.length}${path}`) >>> 12);
}
