import { randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { readdir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { syncDirectory } from '../../adapters/shared/file-system/file-io.js';
import { diskStore } from '../../adapters/stores/disk/index.js';
import { CoveyError, show } from '../../core/errors.js';
import type { Store } from '../../core/storage.js';
import type { OfflineCache } from '../../miss-compensation/api.js';
import { isCarried } from '../../miss-compensation/bundle/manifest.js';
import { BundleReader } from '../../miss-compensation/bundle/read.js';
import { createOfflineCache } from '../../miss-compensation/node/cache/create.js';
import { originOfStore } from '../../miss-compensation/node/cache/store-io.js';
import { KEYS } from '../../miss-compensation/records.js';
import { printable, Reporter } from './reporter.js';

interface Job {
  /** The bundle; "-" for a standard stream. */
  readonly file: string;
  readonly quiet: boolean;
}

export async function exportBundle(job: Job & { folder: string; paths: readonly string[] }): Promise<void> {
  const { folder, file, paths } = job;
  const noCache = new CoveyError('INVALID_ARGUMENT', `${show(folder)} holds no offline cache. Check --store.`);
  if (file === '-' && process.stdout.isTTY) {
    throw new CoveyError('INVALID_ARGUMENT', 'a bundle is not for a terminal. Redirect it, or give --out a file.');
  }
  if (file !== '-') await checkTarget(file);
  // Checked first, because `diskStore` would create a store in a mistyped folder.
  if (!(await readdir(folder).catch(() => [])).some((name) => name.startsWith('covey-store-'))) throw noCache;
  await using store = await diskStore(folder);
  const origin = await originOfStore(store);
  if (origin === undefined) throw noCache;
  await using cache = openCache(store, origin);
  using reporter = new Reporter(job.quiet);
  const bundle = cache.exportBundle(paths, { onProgress: reporter.onProgress, onSkip: reporter.onSkip });
  await (file === '-' ? pipeline(bundle, process.stdout, { end: false }) : writeWhole(file, bundle));
  reporter.say(`Exported ${countOf(reporter.last.files)}, ${reporter.last.bytes} bytes.`);
}

export async function importBundle(job: Job & { folder: string; maxBytes: number | undefined }): Promise<void> {
  const chunks = await open(job.file);
  // A new store takes its origin from the bundle, so the start of the bundle is read twice.
  const start: Uint8Array[] = [];
  const peek = async (): Promise<IteratorResult<Uint8Array>> => {
    const next = await chunks.next();
    if (!next.done) start.push(next.value);
    return next;
  };
  async function* bundle(): AsyncGenerator<Uint8Array> {
    for (let chunk = start.shift(); chunk; chunk = start.shift()) yield chunk;
    yield* chunks;
  }
  await using store = await diskStore(job.folder);
  const known = await originOfStore(store);
  const origin = known ?? (await new BundleReader(peek).manifest()).origin;
  await using cache = openCache(store, origin, job.maxBytes);
  using reporter = new Reporter(job.quiet);
  try {
    const { imported } = await cache.importBundle(bundle(), {
      onProgress: reporter.onProgress,
      onSkip: reporter.onSkip,
    });
    reporter.say(`Imported ${imported.length} of ${countOf(reporter.last.totalFiles)}.`);
  } catch (error) {
    await cache.close();
    // A new store took its origin from this bundle. If nothing was imported, forget that, so another bundle can be
    // tried.
    if (known === undefined && cache.stats().files === 0) await store.delete(KEYS.identity);
    throw error;
  }
}

export async function listBundle({ file, quiet }: Job): Promise<void> {
  const chunks = await open(file);
  const reader = new BundleReader(() => chunks.next());
  using reporter = new Reporter(quiet);
  const manifest = await reader.manifest();
  await reader.files(manifest, () => undefined, reporter.onProgress);
  reporter.say(`${countOf(reporter.last.files)}, ${reporter.last.bytes} bytes, from ${printable(manifest.origin)}`);
  for (const { size, path } of manifest.entries.filter(isCarried)) console.log(`${size}\t${printable(path)}`);
}

/** A cache that is disconnected from the start, and so leaves the store's logged changes as they are. */
function openCache(store: Store, id: string, maxBytes = Number.MAX_SAFE_INTEGER): OfflineCache {
  const away = (): Promise<never> => Promise.reject(new CoveyError('UNAVAILABLE', 'this command contacts no origin.'));
  return createOfflineCache({ origin: { id, list: away, stat: away, read: away }, store, maxBytes });
}

async function open(file: string): Promise<AsyncIterableIterator<Uint8Array>> {
  if (file === '-') return process.stdin[Symbol.asyncIterator]();
  const stats = await stat(file).catch(() => undefined);
  if (!stats || stats.isDirectory()) throw new CoveyError('INVALID_ARGUMENT', `there is no file ${show(file)}.`);
  return createReadStream(file)[Symbol.asyncIterator]();
}

async function checkTarget(file: string): Promise<void> {
  const isFolder = async (path: string): Promise<boolean> =>
    (await stat(path).catch(() => undefined))?.isDirectory() === true;
  if (await isFolder(file))
    throw new CoveyError('INVALID_ARGUMENT', `${show(file)} is a folder. Give --out a file name.`);
  if (await isFolder(dirname(file))) return;
  throw new CoveyError('INVALID_ARGUMENT', `there is no folder ${show(dirname(file))}. Make it, or check --out.`);
}

/**
 * Replaces `file` only once the bundle is complete. It syncs, since a removable drive may be pulled right afterwards.
 */
async function writeWhole(file: string, bundle: AsyncIterable<Uint8Array>): Promise<void> {
  const target = await stat(file).catch(() => undefined);
  // A device or a pipe is to be written to, not replaced.
  if (target && !target.isFile()) return pipeline(bundle, createWriteStream(file));
  const partial = join(dirname(file), `.covey-${randomUUID()}.partial`);
  try {
    await pipeline(bundle, createWriteStream(partial, { flags: 'wx', flush: true }));
    await rename(partial, file);
    await syncDirectory(dirname(file));
  } finally {
    await rm(partial, { force: true });
  }
}

function countOf(files: number): string {
  return files === 1 ? '1 file' : `${files} files`;
}
