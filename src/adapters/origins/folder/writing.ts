import type { BigIntStats } from 'node:fs';
import { lstat, open, rename, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Abortable } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import { nameOf, parentOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { errnoOf, tolerate } from '../../shared/file-system/errno.js';
import { syncDirectory, writeAt } from '../../shared/file-system/file-io.js';
import { KeyedQueue } from '../../shared/file-system/keyed-queue.js';
import { type Confinement, ifAbsent } from './confinement.js';
import { StagedChange, sweepAbandoned } from './staged-change.js';
import { fileInfoOf, freshStampSeconds, versionOf } from './versions.js';

const MAX_SWEPT_DIRECTORIES = 1024;
/** How `rmdir` refuses a directory that holds something, a file or link, and a mount point. */
const NO_EMPTY_DIRECTORY = ['ENOTEMPTY', 'EEXIST', 'ENOTDIR', 'EBUSY'];

type Condition = Abortable & { ifVersion: string | null };

/** Makes conditional changes, one at a time in each directory. */
export class FolderWriter {
  readonly #directories = new KeyedQueue();
  readonly #swept = new Set<string>();

  async write(folder: Confinement, path: string, data: Uint8Array, condition: Condition): Promise<FileInfo> {
    const existing = await folder.locate(path);
    // The version is compared again under the lock. Comparing now keeps a refused write from creating directories.
    const before = await expectVersion(path, existing, condition);
    const target = existing ?? join(await folder.makeDirectory(parentOf(path)), nameOf(path));
    return this.#change(dirname(target), async (change) => {
      await using file = await open(change.slot, 'wx');
      if (before) await file.chmod(Number(before.mode) & 0o777).catch(tolerate('EPERM', 'ENOTSUP'));
      await writeAt(file, 0, data);
      const stamp = freshStampSeconds();
      await file.utimes(stamp, stamp);
      await file.sync();
      const { size, mtimeNs } = await file.stat({ bigint: true });
      await file.close();
      await change.lock(condition.signal);
      await expectVersion(path, target, condition);
      if (!existing && (await lstat(target).catch(tolerate('ENOENT')))) throw conflict(path, 'is a broken link');
      await rename(change.slot, target);
      // The rename changed ctime, so it is read again. Size and mtime come from before the rename: if another program
      // has edited the file since, fresh values would describe its content, and our caller could overwrite it unseen.
      const { ctimeNs, ino } = await lstat(target, { bigint: true });
      return fileInfoOf(path, { size, mtimeNs, ctimeNs, ino });
    });
  }

  async remove(folder: Confinement, path: string, condition: Condition): Promise<void> {
    await expectVersion(path, await folder.locate(path), condition);
    const directory = await folder.locate(parentOf(path));
    if (directory === undefined) throw conflict(path, 'does not exist');
    // The last name is not resolved, so removing a symbolic link leaves its target.
    const target = join(directory, nameOf(path));
    await this.#change(directory, async (change) => {
      await change.lock(condition.signal);
      await expectVersion(path, target, condition);
      await rename(target, change.slot);
    });
  }

  /** The system removes only a directory that is empty, so no lock is needed. */
  async removeDirectory(folder: Confinement, path: string): Promise<void> {
    if (path === '/') throw conflict(path, "is the origin's own folder");
    const parent = (await folder.locate(path)) && (await folder.locate(parentOf(path)));
    if (parent === undefined) return;
    // The last name is not resolved: a symbolic link is no directory, and what it leads to must stay.
    const target = join(parent, nameOf(path));
    try {
      if ((await lstat(target)).isDirectory()) await sweepAbandoned(target);
      await rmdir(target);
    } catch (error) {
      if (!NO_EMPTY_DIRECTORY.includes(errnoOf(error) ?? '')) return tolerate('ENOENT')(error);
      throw conflict(path, 'is not an empty directory');
    }
    await syncDirectory(parent);
  }

  #change<T>(directory: string, apply: (change: StagedChange) => Promise<T>): Promise<T> {
    return this.#directories.run(directory, async () => {
      await this.#sweepOnce(directory);
      await using change = await StagedChange.begin(directory);
      const result = await apply(change);
      await syncDirectory(directory);
      return result;
    });
  }

  async #sweepOnce(directory: string): Promise<void> {
    if (this.#swept.has(directory)) return;
    if (this.#swept.size === MAX_SWEPT_DIRECTORIES) this.#swept.clear();
    this.#swept.add(directory);
    // Another user's leftovers may not be ours to remove, which is no reason to fail this change.
    await sweepAbandoned(directory).catch(tolerate('EACCES', 'EPERM'));
  }
}

async function expectVersion(
  path: string,
  local: string | undefined,
  condition: Condition,
): Promise<BigIntStats | undefined> {
  const stats = local === undefined ? undefined : await stat(local, { bigint: true }).catch(ifAbsent);
  condition.signal?.throwIfAborted();
  if (stats && !stats.isFile()) throw conflict(path, 'is not a file');
  if ((stats ? versionOf(stats) : null) === condition.ifVersion) return stats;
  if (!stats) throw conflict(path, 'does not exist');
  throw conflict(path, condition.ifVersion === null ? 'already exists' : 'has changed since that version was read');
}

function conflict(path: string, state: string): CoveyError {
  return new CoveyError('CONFLICT', `${show(path)} ${state}, so nothing was changed.`);
}
