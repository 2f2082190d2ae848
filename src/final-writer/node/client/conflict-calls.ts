import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { inBatches } from '../../../runtime/batches.js';
import type { FileConflict } from '../../api.js';
import { MAX_FILES_IN_MOTION } from '../../limits.js';
import type { FileSnapshot, FinalWriterResults } from '../../machine/client/outputs.js';
import { exists, type FileStamp, type FileVersion, infoOf, labelOf } from '../../version.js';
import { BLIND, type FileCalls } from './file-calls.js';

export interface ConflictCalls extends FileCalls {
  losers(path?: string): Promise<FinalWriterResults['conflicts']>;
  release(path: string, stamp: FileStamp): Promise<void>;
}

/** Shows the writes that lost beside what is there now, and carries out the user's choice. */
export class ConflictDesk {
  /** By path, the version that `list` last showed as theirs. A resolution is built on it, and on nothing newer. */
  readonly #shown = new Map<string, FileVersion>();
  /** The labels of the writes whose resolution is in progress. */
  readonly #resolving = new Set<string>();

  async list(calls: ConflictCalls): Promise<FileConflict[]> {
    // A client that has just started hears of its losses before the server answers this.
    const online = await calls.list('/', { only: '/' }).then(() => true, unlessUnavailable);
    const losers = await calls.losers();
    const paths = online ? [...new Set(losers.map(({ path }) => path))] : [];
    const opened = await inBatches(paths, MAX_FILES_IN_MOTION, (path) => calls.open(path).catch(unlessUnavailable));
    const current = new Map(paths.map((path, index) => [path, opened[index]]));
    this.#shown.clear();
    return losers.map(({ path, version, by, mine }) => {
      const theirs: FileSnapshot = current.get(path) ?? { version: by, data: undefined };
      if (theirs.version) this.#shown.set(path, theirs.version);
      const shown = exists(theirs.version) ? { info: infoOf(path, theirs.version), data: theirs.data } : undefined;
      return { path, reason: 'changed', version: labelOf(version), mine, theirs: shown };
    });
  }

  /** The client itself has written the file, so its caller knows what is there. */
  onWritten(path: string): void {
    this.#shown.delete(path);
  }

  /** Ends the conflict about the write `label`, or else the file's oldest. */
  async resolve(
    calls: ConflictCalls,
    path: string,
    keep: 'mine' | 'theirs' | Uint8Array,
    label: string | undefined,
  ): Promise<void> {
    const loser = (await calls.losers(path)).find(
      ({ version }) => !this.#resolving.has(labelOf(version)) && (label === undefined || labelOf(version) === label),
    );
    if (!loser) throw new CoveyError('NOT_FOUND', `this client has no such conflict about ${show(path)}.`);
    this.#resolving.add(labelOf(loser.version));
    try {
      if (keep !== 'theirs') await this.#write(calls, path, keep === 'mine' ? loser.mine : keep);
      await calls.release(path, loser.version.stamp);
    } finally {
      this.#resolving.delete(labelOf(loser.version));
    }
  }

  async #write(calls: FileCalls, path: string, data: Uint8Array | undefined): Promise<void> {
    const base = this.#shown.get(path);
    const { outcome } = await calls.write(path, data, base ? { blind: false, base, strict: true } : BLIND);
    if (outcome !== 'superseded') return;
    const text = `could not resolve the conflict about ${show(path)}: the file has changed again.`;
    throw new CoveyError('CONFLICT', `${text} Call conflicts() to see it, and choose again.`);
  }
}

function unlessUnavailable(error: unknown): undefined {
  if (hasCode(error, 'UNAVAILABLE')) return undefined;
  throw error;
}
