import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { inBatches } from '../../../runtime/batches.js';
import type { FileConflict } from '../../api.js';
import { MAX_FILES_IN_MOTION } from '../../limits.js';
import type { FileSnapshot, FinalWriterResults } from '../../machine/client/outputs.js';
import { exists, type FileStamp, type FileVersion, infoOf, labelOf } from '../../version.js';
import { type Basis, BLIND, type FileCalls } from './file-calls.js';

export interface ConflictCalls extends FileCalls {
  losers(path?: string): Promise<FinalWriterResults['conflicts']>;
  release(path: string, stamp: FileStamp): Promise<void>;
}

/** The last state of a file that the user knows of. */
type Seen =
  /** `list` showed the version `label`. That is `shown`, or a later one whose content could not be had. */
  | { readonly shown: FileVersion | undefined; readonly label: string | undefined }
  /** This client has since written the version with this label. `resolution`: in order to end another conflict. */
  | { readonly written: string; readonly resolution: boolean };

/** What is at a path now. If no holder can be reached, only `info` is known. */
type Current = Partial<FileSnapshot> & { readonly info: FileInfo | undefined };

/** Shows the writes that lost beside what is there now, and carries out the user's choice. */
export class ConflictDesk {
  /** For the paths that `list` last showed. A resolution is built on this state, and on nothing newer. */
  readonly #seen = new Map<string, Seen>();
  /** The labels of the writes whose resolution is in progress. */
  readonly #resolving = new Set<string>();

  async list(calls: ConflictCalls): Promise<FileConflict[]> {
    // A client that has just started hears of its losses before the server answers this.
    const online = await calls.list('/', { only: '/' }).then(() => true, unlessUnavailable);
    const losers = await calls.losers();
    const paths = online ? [...new Set(losers.map(({ path }) => path))] : [];
    const found = await inBatches(paths, MAX_FILES_IN_MOTION, (path) =>
      currentOf(calls, path).catch(unlessUnavailable),
    );
    const current = new Map(paths.map((path, index) => [path, found[index]]));
    this.#seen.clear();
    return losers.map(({ path, version, by, mine }) => {
      const now: Current = current.get(path) ?? { info: exists(by) ? infoOf(path, by) : undefined };
      const { info, data } = now;
      this.#seen.set(path, { shown: 'version' in now ? now.version : by, label: info?.version });
      return { path, reason: 'changed', version: labelOf(version), mine, theirs: info && { info, data } };
    });
  }

  /** The client itself has written the file, so its caller knows what is there. */
  onWritten(path: string, label: string): void {
    if (this.#seen.has(path)) this.#seen.set(path, { written: label, resolution: false });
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
      if (keep !== 'theirs') await this.#write(calls, path, keep === 'mine' ? loser.mine : keep, keep !== 'mine');
      await calls.release(path, loser.version.stamp);
    } finally {
      this.#resolving.delete(labelOf(loser.version));
    }
  }

  async #write(calls: ConflictCalls, path: string, data: Uint8Array | undefined, isMerge: boolean): Promise<void> {
    const seen = this.#seen.get(path);
    let result = await calls.write(path, data, await basisOf(calls, path, seen, isMerge));
    if (result.outcome === 'superseded' && seen && 'shown' in seen) {
      // The client may have known the version that it showed only by its label. The refusal has brought the rest.
      const [loser] = await calls.losers(path);
      if (loser && labelOf(loser.by) === seen.label) {
        result = await calls.write(path, data, { blind: false, base: loser.by, strict: true });
      }
    }
    if (result.outcome === 'superseded') throw changedAgain(path);
    if (result.outcome === 'committed' && this.#seen.has(path)) {
      this.#seen.set(path, { written: result.version, resolution: true });
    }
  }
}

async function currentOf(calls: FileCalls, path: string): Promise<Current> {
  const opened = await calls.open(path).catch(unlessUnavailable);
  if (opened) return { ...opened, info: exists(opened.version) ? infoOf(path, opened.version) : undefined };
  const entries = await calls.list(parentOf(path), { only: path, all: true });
  return { info: entries.find(({ kind }) => kind === 'file') };
}

async function basisOf(calls: FileCalls, path: string, seen: Seen | undefined, isMerge: boolean): Promise<Basis> {
  if (!seen) return BLIND;
  if ('shown' in seen) return { blind: false, base: seen.shown, strict: true };
  // Suppose a file has two conflicts, and a loop merges each with the `theirs` of one listing. The second merge lacks
  // what the first has saved, and would undo it.
  if (isMerge && seen.resolution) throw changedAgain(path);
  const { version } = await calls.open(path);
  if (!version || labelOf(version) !== seen.written) throw changedAgain(path);
  return { blind: false, base: version, strict: true };
}

function changedAgain(path: string): CoveyError {
  const text = `could not resolve the conflict about ${show(path)}: the file has changed again.`;
  return new CoveyError('CONFLICT', `${text} Call conflicts() to see it, and choose again.`);
}

function unlessUnavailable(error: unknown): undefined {
  if (hasCode(error, 'UNAVAILABLE')) return undefined;
  throw error;
}
