import { mkdir, realpath, stat } from 'node:fs/promises';
import { isAbsolute, join, relative, sep } from 'node:path';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { nameOf, parentOf } from '../../../core/paths.js';
import { tolerate } from '../../shared/file-system/errno.js';
import { syncDirectory } from '../../shared/file-system/file-io.js';
import { isWorkName } from './staged-change.js';

/** Turns the errors that mean "nothing is there" into undefined. */
export const ifAbsent = tolerate('ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG');

/** Whether the local path `inner` is `outer` or lies below it. */
export function contains(outer: string, inner: string): boolean {
  const way = relative(outer, inner);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}

/** Maps an origin's paths to local ones that are free of symbolic links and lie within its folder. */
export class Confinement {
  /** The folder's inode number. That of the device is left out, since it may change with each mount. */
  readonly treeId: string;
  readonly #root: string;

  private constructor(root: string, treeId: string) {
    this.treeId = treeId;
    this.#root = root;
  }

  /**
   * Resolves the folder. Each call does so afresh, since it may have been unmounted, or be a link that was switched.
   */
  static async of(folder: string): Promise<Confinement> {
    try {
      const root = await realpath(folder);
      const stats = await stat(root, { bigint: true });
      if (!stats.isDirectory()) throw new Error('it is not a directory');
      return new Confinement(root, stats.ino.toString(36));
    } catch (cause) {
      throw new CoveyError('UNAVAILABLE', `the folder ${folder} is out of reach: ${reasonOf(cause)}.`, { cause });
    }
  }

  /** Undefined if nothing is at `path`. */
  async locate(path: string): Promise<string | undefined> {
    const names = path.split('/');
    if (names.some(isReserved)) throw new CoveyError('FORBIDDEN', `${show(path)} has a name that is reserved here.`);
    const local = await realpath(join(this.#root, ...names)).catch(ifAbsent);
    if (local === undefined) {
      // This throws FORBIDDEN if an ancestor is a link that leads out. Without it, a caller could learn which files
      // exist outside the folder, since those would be forbidden and all others absent.
      if (path !== '/') await this.locate(parentOf(path));
      return undefined;
    }
    if (contains(this.#root, local)) return local;
    throw new CoveyError('FORBIDDEN', `${show(path)} is a symbolic link that leads out of the origin's folder.`);
  }

  /** Creates what is missing of a directory, a step at a time: a recursive mkdir would bring back a vanished root. */
  async makeDirectory(path: string): Promise<string> {
    let local = await this.locate(path);
    if (local === undefined && path !== '/') {
      const parent = await this.makeDirectory(parentOf(path));
      await mkdir(join(parent, nameOf(path))).catch(tolerate('EEXIST'));
      await syncDirectory(parent);
      local = await this.locate(path);
    }
    if (local !== undefined && (await stat(local)).isDirectory()) return local;
    throw new CoveyError('CONFLICT', `${show(path)} is not a directory, so it cannot hold a file.`);
  }
}

function isReserved(name: string): boolean {
  // On Windows a backslash would add a step to the path, and a colon would name a stream.
  return isWorkName(name) || (process.platform === 'win32' && /[\\:]/.test(name));
}
