// The calls that may concern many files. Each file is a close of its own, so none of them is atomic.
import { invalid } from '../../../core/arguments.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkPath, isWithin, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { MAX_FILES_IN_MOTION, MAX_MOVING_BYTES } from '../../limits.js';
import type { CloseResult } from '../../machine/client/outputs.js';
import { directoryInfo } from '../../version.js';
import { BLIND, type FileCalls } from './file-calls.js';

/** A call gives up when no file has succeeded in this many batches in a row, since the fault is then not a file's. */
const MAX_FAILED_BATCHES = 2;

/** If the name is both a file and a directory, the file. */
export async function stat(calls: FileCalls, path: string): Promise<FileInfo | undefined> {
  return path === '/' ? directoryInfo(path) : (await entriesAt(calls, path))[0];
}

export async function removeTree(calls: FileCalls, path: string): Promise<CloseResult> {
  // Files that no client has now are removed too, or they would come back with the client that has them.
  const files = await filesIn(calls, await entriesAt(calls, path, true), true);
  return forEachFile(
    files.map((file) => ({ ...file, size: 0 })),
    (file) => calls.write(file, undefined, BLIND),
  );
}

export async function rename(calls: FileCalls, from: string, to: string): Promise<CloseResult> {
  if (to !== from && isWithin(to, from)) throw invalid('to', `outside ${show(from)}`, to);
  const action = `could not rename ${show(from)} to ${show(to)}`;
  const sources = await entriesAt(calls, from);
  if (sources.length === 0) throw new CoveyError('NOT_FOUND', `${action}: there is no such file or directory.`);
  if (to === from) return { outcome: 'unchanged' };
  const obstacle = await obstacleTo(calls, to, sources);
  if (obstacle) throw new CoveyError('CONFLICT', `${action}: ${obstacle}. Remove it, or choose another name.`);
  const files = await filesIn(calls, sources, false);
  const targetOf = (path: string): string => to + path.slice(from.length);
  for (const { path } of files) checkPath(targetOf(path), 'the new path');
  return forEachFile(files, (path) => move(calls, path, targetOf(path)));
}

async function move(calls: FileCalls, from: string, to: string): Promise<CloseResult> {
  const { version, data } = await calls.open(from);
  if (!data) return { outcome: 'unchanged' };
  const written = await calls.write(to, data, BLIND);
  if (written.outcome !== 'committed') return written;
  // Only the version that was moved may go. If someone has edited the old name meanwhile, that edit stays.
  const removed = await calls.write(from, undefined, { blind: false, base: version, strict: true });
  return removed.outcome === 'superseded' ? removed : written;
}

async function obstacleTo(calls: FileCalls, to: string, sources: readonly FileInfo[]): Promise<string | undefined> {
  const has = (entries: readonly FileInfo[], kind: FileInfo['kind']): boolean => entries.some((e) => e.kind === kind);
  const targets = await entriesAt(calls, to);
  if (has(targets, 'directory')) return `${show(to)} is a directory`;
  if (has(targets, 'file') && has(sources, 'directory')) return `${show(to)} is a file`;
  for (let above = parentOf(to); above !== '/'; above = parentOf(above)) {
    if (has(await entriesAt(calls, above), 'file')) return `${show(above)} is a file`;
  }
  return undefined;
}

function entriesAt(calls: FileCalls, path: string, all = false): Promise<readonly FileInfo[]> {
  return calls.list(parentOf(path), { only: path, all });
}

/** The files among `entries`, and all below the directories among them. */
async function filesIn(calls: FileCalls, entries: readonly FileInfo[], all: boolean): Promise<FileInfo[]> {
  const files: FileInfo[] = [];
  for (const left = [...entries]; left.length > 0; ) {
    const batch = left.splice(-MAX_FILES_IN_MOTION);
    files.push(...batch.filter(({ kind }) => kind === 'file'));
    const directories = batch.filter(({ kind }) => kind === 'directory');
    for (const listing of await Promise.all(directories.map(({ path }) => calls.list(path, { all })))) {
      for (const entry of listing) left.push(entry);
    }
  }
  return files;
}

/** Goes on past a file that fails, and throws the first error at the end. The outcome is `superseded` if any file's was. */
async function forEachFile(
  files: readonly FileInfo[],
  act: (path: string) => Promise<CloseResult>,
): Promise<CloseResult> {
  let whole: CloseResult = { outcome: 'unchanged' };
  const actOn = async ({ path }: FileInfo): Promise<void> => {
    const result = await act(path);
    if (whole.outcome !== 'superseded' && result.outcome !== 'unchanged') whole = result;
  };
  let failure: PromiseRejectedResult | undefined;
  let failedBatches = 0;
  for (const batch of batchesOf(files)) {
    const failures = (await Promise.allSettled(batch.map(actOn))).filter((result) => result.status === 'rejected');
    failure ??= failures[0];
    failedBatches = failures.length === batch.length ? failedBatches + 1 : 0;
    if (failedBatches === MAX_FAILED_BATCHES) break;
  }
  if (failure) throw failure.reason;
  return whole;
}

/** A file is whole in memory while it moves, so a batch is bounded in bytes too. */
function* batchesOf(files: readonly FileInfo[]): Generator<FileInfo[]> {
  let batch: FileInfo[] = [];
  let bytes = 0;
  for (const file of files) {
    if (batch.length === MAX_FILES_IN_MOTION || (batch.length > 0 && bytes + file.size > MAX_MOVING_BYTES)) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(file);
    bytes += file.size;
  }
  yield batch;
}
