import { isUtf8 } from 'node:buffer';
import { constants, type Dirent } from 'node:fs';
import { type FileHandle, lstat, open, readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { clampRange } from '../../../core/blobs.js';
import { CoveyError, show } from '../../../core/errors.js';
import { withLeftOut } from '../../../core/origins.js';
import { byPath, isPath, joinPath, parentOf } from '../../../core/paths.js';
import type { ByteRange, FileInfo, Origin } from '../../../core/storage.js';
import { tolerate } from '../../shared/file-system/errno.js';
import { readAt } from '../../shared/file-system/file-io.js';
import { heldBody } from '../../shared/file-system/held-body.js';
import { type Confinement, contains, ifAbsent } from './confinement.js';
import { explain } from './explain.js';
import { isWorkName } from './staged-change.js';
import { fileInfoOf, infoOf, stableStats, versionOf } from './versions.js';

const CHUNK_BYTES = 256 * 1024;
const ENTRIES_AT_ONCE = 64;

export async function statPath(folder: Confinement, path: string): Promise<FileInfo | undefined> {
  const local = await folder.locate(path);
  return local === undefined ? undefined : describe(path, local);
}

/** Undefined if there is no directory at `path`. */
export async function listPath(
  folder: Confinement,
  path: string,
  signal?: AbortSignal,
): Promise<Awaited<ReturnType<Origin['list']>> | undefined> {
  const local = await folder.locate(path);
  if (local === undefined) return undefined;
  const entries = await readdir(local, { withFileTypes: true }).catch(ifAbsent);
  if (!entries) return undefined;
  const isNameable = await nameableIn(path, local, entries);
  const leftOut = entries.filter((entry) => !isNameable(entry)).map(({ name }) => joinPath(path, name));
  const shown = entries.filter((entry) => !isWorkName(entry.name) && isNameable(entry));
  const infos: FileInfo[] = [];
  for (let first = 0; first < shown.length; first += ENTRIES_AT_ONCE) {
    signal?.throwIfAborted();
    const batch = shown.slice(first, first + ENTRIES_AT_ONCE).map((entry) => {
      const child = joinPath(path, entry.name);
      return entry.isSymbolicLink() ? describeLink(folder, child) : describe(child, join(local, entry.name));
    });
    for (const info of await Promise.all(batch)) if (info) infos.push(info);
  }
  return withLeftOut(infos.sort(byPath), leftOut);
}

/** Tells the entries that a path can name. Node shows bytes that are not UTF-8 as U+FFFD, which a name may also hold. */
async function nameableIn(path: string, local: string, entries: Dirent[]): Promise<(entry: Dirent) => boolean> {
  const suspect = entries.some(({ name }) => name.includes('\ufffd'));
  const raw = suspect ? await readdir(local, { encoding: 'buffer' }) : [];
  const garbled = new Set(raw.filter((name) => !isUtf8(name)).map(String));
  return ({ name }) => !garbled.has(name) && isPath(joinPath(path, name));
}

export async function readPath(
  folder: Confinement,
  path: string,
  range: Required<ByteRange>,
  signal?: AbortSignal,
): ReturnType<Origin['read']> {
  const local = await folder.locate(path);
  if (local === undefined || !(await lstat(local).catch(ifAbsent))?.isFile()) return undefined;
  // If a link or a pipe has replaced the file since `lstat`, these flags keep us from following it or blocking on it.
  const file = await open(local, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK).catch(ifAbsent);
  if (!file) return undefined;
  try {
    const stats = await stableStats(() => file.stat({ bigint: true }));
    if (!stats.isFile()) throw changed(path);
    const info = fileInfoOf(path, stats);
    return { info, body: heldBody(chunksOf(file, info, clampRange(range, info.size)), () => file.close(), signal) };
  } catch (error) {
    await file.close();
    throw error;
  }
}

async function* chunksOf(
  file: FileHandle,
  info: FileInfo,
  { start, end }: Required<ByteRange>,
): AsyncGenerator<Uint8Array> {
  try {
    for (let offset = start; offset < end; offset += CHUNK_BYTES) {
      const length = Math.min(CHUNK_BYTES, end - offset);
      const chunk = await readAt(file, offset, length);
      // The version is checked after each chunk, not once at the end, because a reader may pass bytes on as they come.
      if (chunk.length < length || versionOf(await file.stat({ bigint: true })) !== info.version)
        throw changed(info.path);
      yield new Uint8Array(chunk.buffer, chunk.byteOffset, length);
    }
  } catch (error) {
    throw explain('read', info.path, error);
  }
}

function changed(path: string): CoveyError {
  return new CoveyError('CONFLICT', `${show(path)} changed while it was being read. Read it again.`);
}

async function describe(path: string, local: string): Promise<FileInfo | undefined> {
  const stats = await stableStats(() => lstat(local, { bigint: true })).catch(ifAbsent);
  return stats && infoOf(path, stats);
}

/** Undefined for a link that dangles, leads out of the folder, or leads to an ancestor and so makes a cycle. */
async function describeLink(folder: Confinement, path: string): Promise<FileInfo | undefined> {
  const target = await folder.locate(path).catch(tolerate('FORBIDDEN', 'EACCES'));
  if (target === undefined) return undefined;
  const info = await describe(path, target);
  if (info?.kind !== 'directory') return info;
  for (let below = path; below !== '/'; below = parentOf(below)) {
    const above = await folder.locate(parentOf(below));
    if (above === undefined || contains(target, above)) return undefined;
  }
  return { ...info, isLink: true };
}
