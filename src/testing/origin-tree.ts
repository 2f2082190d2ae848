import { CoveyError, show } from '../core/errors.js';
import { checkPath, parentOf } from '../core/paths.js';
import type { FileInfo } from '../core/storage.js';

/** The files of an origin in memory, with an origin's rules but no promises. `memoryOrigin` and the workbench share it. */
export class OriginTree {
  readonly id: string;
  reachable = true;
  readonly counts = { lists: 0, stats: 0, reads: 0, bytesRead: 0, writes: 0, removes: 0 };
  readonly #wallTime: () => number;
  readonly #versionPrefix: string;
  readonly #files = new Map<string, { info: FileInfo; data: Uint8Array }>();
  readonly #directories = new Map<string, Set<string>>([['/', new Set()]]);
  #changes = 0;

  constructor(
    id: string,
    files: Readonly<Record<string, Uint8Array | string>>,
    wallTime: () => number,
    versionPrefix = 'v',
  ) {
    this.#versionPrefix = versionPrefix;
    this.id = id;
    this.#wallTime = wallTime;
    for (const [path, data] of Object.entries(files)) this.put(path, data);
  }

  /** Throws as any use of an unreachable origin does. */
  reach(path: string): void {
    checkPath(path);
    if (!this.reachable) throw new CoveyError('UNAVAILABLE', `the origin ${show(this.id)} is out of reach.`);
  }

  list(path: string): FileInfo[] {
    this.reach(path);
    this.counts.lists++;
    const children = this.#directories.get(path);
    if (!children) throw new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`);
    return [...children].sort().flatMap((child) => this.#infoOf(child) ?? []);
  }

  stat(path: string): FileInfo | undefined {
    this.reach(path);
    this.counts.stats++;
    return this.#infoOf(path);
  }

  /** `data` is the tree's own, and must not be changed. The caller adds what it takes to `counts.bytesRead`. */
  read(path: string): { info: FileInfo; data: Uint8Array } | undefined {
    this.reach(path);
    const file = this.#files.get(path);
    if (file) this.counts.reads++;
    return file;
  }

  write(path: string, data: Uint8Array, ifVersion: string | null): FileInfo {
    this.#expectVersion(path, ifVersion);
    const info = this.put(path, data);
    this.counts.writes++;
    return info;
  }

  remove(path: string, ifVersion: string): void {
    this.#expectVersion(path, ifVersion);
    this.drop(path);
    this.counts.removes++;
  }

  put(path: string, content: Uint8Array | string): FileInfo {
    if (this.#directories.has(checkPath(path))) throw new CoveyError('CONFLICT', `${show(path)} is a directory.`);
    for (let above = parentOf(path); above !== '/'; above = parentOf(above)) {
      if (!this.#files.has(above)) continue;
      throw new CoveyError('CONFLICT', `${show(above)} is a file, so it cannot hold ${show(path)}.`);
    }
    const data = typeof content === 'string' ? new TextEncoder().encode(content) : new Uint8Array(content);
    const version = `${this.#versionPrefix}${++this.#changes}`;
    const info: FileInfo = { path, kind: 'file', size: data.length, modifiedAt: this.#wallTime(), version };
    this.#files.set(path, { info, data });
    for (let child = path; child !== '/'; child = parentOf(child)) {
      const siblings = this.#directories.get(parentOf(child)) ?? new Set<string>();
      this.#directories.set(parentOf(child), siblings.add(child));
    }
    return info;
  }

  drop(path: string): void {
    if (!this.#files.delete(path)) return;
    for (let child = path; child !== '/'; child = parentOf(child)) {
      const siblings = this.#directories.get(parentOf(child));
      siblings?.delete(child);
      if (siblings?.size || parentOf(child) === '/') return;
      this.#directories.delete(parentOf(child));
    }
  }

  peek(path: string): { info: FileInfo; data: Uint8Array } | undefined {
    const file = this.#files.get(path);
    return file && { info: file.info, data: file.data.slice() };
  }

  /** Whether a file or directory is at `path`. */
  has(path: string): boolean {
    return this.#files.has(path) || this.#directories.has(path);
  }

  paths(): string[] {
    return [...this.#files.keys()].sort();
  }

  #infoOf(path: string): FileInfo | undefined {
    if (!this.#directories.has(path)) return this.#files.get(path)?.info;
    return { path, kind: 'directory', size: 0, modifiedAt: 0, version: 'directory' };
  }

  #expectVersion(path: string, ifVersion: string | null): void {
    this.reach(path);
    const version = this.#files.get(path)?.info.version ?? null;
    if (version === ifVersion) return;
    throw new CoveyError('CONFLICT', `${show(path)} has the version ${show(version)}, not ${show(ifVersion)}.`);
  }
}
