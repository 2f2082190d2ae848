import type { Abortable } from '../core/adapters.js';
import { checkInteger } from '../core/arguments.js';
import { checkRange, clampRange } from '../core/blobs.js';
import { CoveyError, show } from '../core/errors.js';
import { checkPath, parentOf } from '../core/paths.js';
import type { FileInfo, WritableOrigin } from '../core/storage.js';

export interface MemoryOriginOptions {
  /** Default "memory". */
  id?: string;
  /** The files that it starts with, by path. Text is stored as UTF-8. */
  files?: Readonly<Record<string, Uint8Array | string>>;
  /** Gives each change its `modifiedAt`. Default: always 0. */
  wallTime?: () => number;
  /** The size of the pieces in which a body comes. Default 65,536. */
  chunkBytes?: number;
}

/** An origin for tests. Directories exist while they hold a file, and no version is ever used twice. */
export interface MemoryOrigin extends WritableOrigin {
  /** While false, every call and every unfinished body fails with UNAVAILABLE. */
  reachable: boolean;
  /** Calls that were answered, and the bytes of bodies that were taken. `reads` and `writes` count successes. */
  readonly counts: { lists: number; stats: number; reads: number; bytesRead: number; writes: number; removes: number };
  /** Changes a file as someone at the origin would: at once, in reach or not, and uncounted. */
  put(path: string, data: Uint8Array | string): FileInfo;
  /** Removes a file in the same way. */
  drop(path: string): void;
  /** Looks at a file in the same way. */
  peek(path: string): { info: FileInfo; data: Uint8Array } | undefined;
  /** The paths of all files, sorted. */
  paths(): string[];
}

/** A writable origin in memory that uses no clock, timer or randomness, so that simulations repeat exactly. */
export function memoryOrigin(options: MemoryOriginOptions = {}): MemoryOrigin {
  const { id = 'memory', wallTime = () => 0 } = options;
  const chunkBytes = checkInteger('chunkBytes', options.chunkBytes ?? 65_536, 1);
  const files = new Map<string, { info: FileInfo; data: Uint8Array }>();
  const directories = new Map<string, Set<string>>([['/', new Set()]]);
  const counts = { lists: 0, stats: 0, reads: 0, bytesRead: 0, writes: 0, removes: 0 };
  let changes = 0;

  function reach(path: string, call: Abortable | undefined): void {
    checkPath(path);
    call?.signal?.throwIfAborted();
    if (!origin.reachable) throw new CoveyError('UNAVAILABLE', `the origin ${show(id)} is out of reach.`);
  }

  function infoOf(path: string): FileInfo | undefined {
    if (!directories.has(path)) return files.get(path)?.info;
    return { path, kind: 'directory', size: 0, modifiedAt: 0, version: 'directory' };
  }

  function expectVersion(path: string, ifVersion: string | null): void {
    const version = files.get(path)?.info.version ?? null;
    if (version === ifVersion) return;
    throw new CoveyError('CONFLICT', `${show(path)} has the version ${show(version)}, not ${show(ifVersion)}.`);
  }

  async function* bodyOf(path: string, bytes: Uint8Array, call: Abortable | undefined): AsyncGenerator<Uint8Array> {
    for (let offset = 0; offset < bytes.length; offset += chunkBytes) {
      reach(path, call);
      const chunk = bytes.slice(offset, offset + chunkBytes);
      counts.bytesRead += chunk.length;
      yield chunk;
    }
  }

  const origin: MemoryOrigin = {
    id,
    reachable: true,
    counts,

    async list(path, call) {
      reach(path, call);
      counts.lists++;
      const children = directories.get(path);
      if (!children) throw new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`);
      return [...children].sort().flatMap((child) => infoOf(child) ?? []);
    },

    async stat(path, call) {
      reach(path, call);
      counts.stats++;
      return infoOf(path);
    },

    async read(path, call) {
      const range = checkRange(call);
      reach(path, call);
      const file = files.get(path);
      if (!file) return undefined;
      counts.reads++;
      const { start, end } = clampRange(range, file.data.length);
      return { info: file.info, body: bodyOf(path, file.data.subarray(start, end), call) };
    },

    async write(path, data, call) {
      reach(path, call);
      expectVersion(path, call.ifVersion);
      const info = origin.put(path, data);
      counts.writes++;
      return info;
    },

    async remove(path, call) {
      reach(path, call);
      expectVersion(path, call.ifVersion);
      origin.drop(path);
      counts.removes++;
    },

    put(path, content) {
      if (directories.has(checkPath(path))) throw new CoveyError('CONFLICT', `${show(path)} is a directory.`);
      for (let above = parentOf(path); above !== '/'; above = parentOf(above)) {
        if (files.has(above))
          throw new CoveyError('CONFLICT', `${show(above)} is a file, so it cannot hold ${show(path)}.`);
      }
      const data = typeof content === 'string' ? new TextEncoder().encode(content) : new Uint8Array(content);
      const info: FileInfo = {
        path,
        kind: 'file',
        size: data.length,
        modifiedAt: wallTime(),
        version: `v${++changes}`,
      };
      files.set(path, { info, data });
      for (let child = path; child !== '/'; child = parentOf(child)) {
        directories.set(parentOf(child), (directories.get(parentOf(child)) ?? new Set<string>()).add(child));
      }
      return info;
    },

    drop(path) {
      if (!files.delete(path)) return;
      for (let child = path; child !== '/'; child = parentOf(child)) {
        const siblings = directories.get(parentOf(child));
        siblings?.delete(child);
        if (siblings?.size || parentOf(child) === '/') return;
        directories.delete(parentOf(child));
      }
    },

    peek(path) {
      const file = files.get(path);
      return file && { info: file.info, data: file.data.slice() };
    },

    paths: () => [...files.keys()].sort(),
  };
  for (const [path, data] of Object.entries(options.files ?? {})) origin.put(path, data);
  return origin;
}
