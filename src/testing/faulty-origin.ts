import { checkBoolean, checkChoice, checkOptions } from '../core/arguments.js';
import { CoveyError, show } from '../core/errors.js';
import { checkPath, foldPath, joinPath, nameOf, parentOf } from '../core/paths.js';
import type { FileInfo } from '../core/storage.js';
import { type MemoryOrigin, type MemoryOriginOptions, originOver } from './memory-origin.js';
import { OriginTree } from './origin-tree.js';

export interface FaultyOriginOptions extends MemoryOriginOptions {
  /**
   * Whether names that differ only in case or Unicode form are one, as on macOS, Windows and SMB. A listing shows the
   * spelling under which the file or directory was made. Default false.
   */
  foldsNames?: boolean;
  /** Whether the origin has `treeId`, as a folder does and a WebDAV server does not. Default true. */
  hasTreeId?: boolean;
}

/** A `memoryOrigin` that misbehaves on demand. `put`, `drop`, `peek` and `paths` always reach the real tree. */
export interface FaultyOrigin extends MemoryOrigin {
  /**
   * While true, an empty tree stands in for the real one, as the mount point of an unmounted share does. It takes
   * writes, which are gone when the real tree is back.
   */
  vanished: boolean;
  /**
   * Makes the writes to `path`, or to any path, fail until the returned function is called.
   * `broken-off`: UNAVAILABLE, and nothing is written. `unanswered`: UNAVAILABLE, although the file was written.
   * `refused`: FORBIDDEN.
   */
  failWrites(how: 'broken-off' | 'unanswered' | 'refused', path?: string): () => void;
}

/** An origin for tests of what real shares do. It uses no clock or randomness: the test decides when each fault strikes. */
export function faultyOrigin(options: FaultyOriginOptions = {}): FaultyOrigin {
  checkOptions('faultyOrigin', options, ['id', 'files', 'wallTime', 'chunkBytes', 'foldsNames', 'hasTreeId']);
  const { id = 'memory', files = {}, wallTime = () => 0, chunkBytes } = options;
  const foldsNames = checkBoolean('foldsNames', options.foldsNames ?? false);
  const volumeOver = (tree: OriginTree): Volume => ({
    origin: originOver(tree, chunkBytes),
    resolve: foldsNames ? resolverOf(tree) : (path) => path,
  });
  const real = volumeOver(new OriginTree(id, {}, wallTime));
  let standIn: Volume | undefined;
  const shown = (): Volume => standIn ?? real;
  const failures = new Set<{ how: Parameters<FaultyOrigin['failWrites']>[0]; path: string | undefined }>();

  const self: FaultyOrigin = {
    id,
    counts: real.origin.counts,
    get vanished() {
      return standIn !== undefined;
    },
    set vanished(vanished) {
      standIn = vanished ? (standIn ?? volumeOver(new OriginTree(id, {}, wallTime, 'stand-in-'))) : undefined;
      if (standIn) standIn.origin.reachable = real.origin.reachable;
    },
    get reachable() {
      return real.origin.reachable;
    },
    set reachable(reachable) {
      real.origin.reachable = shown().origin.reachable = reachable;
    },

    async list(path, call) {
      const { origin, resolve } = shown();
      const infos = await origin.list(resolve(path), call);
      return infos.map((info) => ({ ...info, path: joinPath(path, nameOf(info.path)) }));
    },

    async stat(path, call) {
      const { origin, resolve } = shown();
      const info = await origin.stat(resolve(path), call);
      return info && { ...info, path };
    },

    async read(path, call) {
      const { origin, resolve } = shown();
      const file = await origin.read(resolve(path), call);
      return file && { info: { ...file.info, path }, body: file.body };
    },

    async write(path, data, call): Promise<FileInfo> {
      const { origin, resolve } = shown();
      const how = [...failures].find((each) => resolve(each.path ?? path) === resolve(path))?.how;
      if (how === 'refused' && self.reachable) throw new CoveyError('FORBIDDEN', `${show(path)} may not be written.`);
      if (how === 'broken-off') throw new CoveyError('UNAVAILABLE', `the upload of ${show(path)} broke off.`);
      const info = await origin.write(resolve(path), data, call);
      if (how === 'unanswered') throw new CoveyError('UNAVAILABLE', `the upload of ${show(path)} got no answer.`);
      return { ...info, path };
    },

    remove: async (path, call) => shown().origin.remove(shown().resolve(path), call),

    failWrites(how, path) {
      checkChoice('how', how, ['broken-off', 'unanswered', 'refused']);
      const failure = { how, path: path === undefined ? undefined : checkPath(path) };
      failures.add(failure);
      return () => void failures.delete(failure);
    },

    put: (path, data) => real.origin.put(real.resolve(path), data),
    drop: (path) => real.origin.drop(real.resolve(path)),
    peek: (path) => real.origin.peek(real.resolve(path)),
    paths: () => real.origin.paths(),
  };
  if (checkBoolean('hasTreeId', options.hasTreeId ?? true)) {
    self.treeId = async (call) => {
      const volume = shown();
      await volume.origin.treeId?.(call);
      return volume === real ? id : `stand-in for ${id}`;
    };
  }
  for (const [path, data] of Object.entries(files)) self.put(path, data);
  return self;
}

interface Volume {
  readonly origin: MemoryOrigin;
  /** The spelling under which the tree has a path, or would make it. */
  resolve(path: string): string;
}

function resolverOf(tree: OriginTree): Volume['resolve'] {
  const spellings = new Map<string, string>();
  return function resolve(path: string): string {
    if (checkPath(path) === '/') return path;
    const known = spellings.get(foldPath(path));
    if (known !== undefined && tree.has(known)) return known;
    const spelling = joinPath(resolve(parentOf(path)), nameOf(path));
    spellings.set(foldPath(path), spelling);
    return spelling;
  };
}
