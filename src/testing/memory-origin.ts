import type { Abortable } from '../core/adapters.js';
import { checkCallOptions, checkInteger, checkOptions } from '../core/arguments.js';
import { checkRange, clampRange, READ_OPTIONS } from '../core/blobs.js';
import { checkRemove, checkWrite } from '../core/origins.js';
import type { FileInfo, WritableOrigin } from '../core/storage.js';
import { OriginTree } from './origin-tree.js';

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
  /** Changes a file as someone at the origin would: at once, even while `reachable` is false, and uncounted. */
  put(path: string, data: Uint8Array | string): FileInfo;
  /** Removes a file directly, as `put` changes one. */
  drop(path: string): void;
  /** Reads a file directly, as `put` changes one. */
  peek(path: string): { info: FileInfo; data: Uint8Array } | undefined;
  /** The paths of all files, sorted. */
  paths(): string[];
}

/** A writable origin in memory that uses no clock, timer or randomness, so that simulations repeat exactly. */
export function memoryOrigin(options: MemoryOriginOptions = {}): MemoryOrigin {
  checkOptions('memoryOrigin', options, ['id', 'files', 'wallTime', 'chunkBytes']);
  const { id = 'memory', files = {}, wallTime = () => 0 } = options;
  return originOver(new OriginTree(id, files, wallTime), options.chunkBytes);
}

/** Gives a tree the asynchronous methods of an origin. */
export function originOver(tree: OriginTree, chunkBytes = 65_536): MemoryOrigin {
  checkInteger('chunkBytes', chunkBytes, 1);

  async function* bodyOf(path: string, bytes: Uint8Array, call: Abortable | undefined): AsyncGenerator<Uint8Array> {
    for (let offset = 0; offset < bytes.length; offset += chunkBytes) {
      call?.signal?.throwIfAborted();
      tree.reach(path);
      const chunk = bytes.slice(offset, offset + chunkBytes);
      tree.counts.bytesRead += chunk.length;
      yield chunk;
    }
  }

  return {
    id: tree.id,
    counts: tree.counts,
    get reachable() {
      return tree.reachable;
    },
    set reachable(reachable) {
      tree.reachable = reachable;
    },

    async list(path, call) {
      checkCallOptions('list', call);
      return tree.list(path);
    },

    async stat(path, call) {
      checkCallOptions('stat', call);
      return tree.stat(path);
    },

    async read(path, call) {
      checkCallOptions('read', call, READ_OPTIONS);
      const range = checkRange(call);
      const file = tree.read(path);
      if (!file) return undefined;
      const { start, end } = clampRange(range, file.data.length);
      return { info: file.info, body: bodyOf(path, file.data.subarray(start, end), call) };
    },

    async write(path, data, call) {
      checkWrite(data, call);
      return tree.write(path, data, call.ifVersion);
    },

    async remove(path, call) {
      checkRemove(call);
      tree.remove(path, call.ifVersion);
    },

    async treeId(call) {
      checkCallOptions('treeId', call);
      tree.reach('/');
      return tree.id;
    },

    put: (path, data) => tree.put(path, data),
    drop: (path) => tree.drop(path),
    peek: (path) => tree.peek(path),
    paths: () => tree.paths(),
  };
}
