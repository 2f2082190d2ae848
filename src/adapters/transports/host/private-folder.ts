import { lstatSync, mkdirSync, realpathSync, type Stats, statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, isAbsolute, join, relative, sep } from 'node:path';
import { CoveyError } from '../../../core/errors.js';
import { attempt } from '../../shared/file-system/errno.js';

const WRITABLE_BY_OTHERS = 0o022;
const OPEN_TO_OTHERS = 0o077;
/** In a folder with this bit, such as /tmp, only an entry's owner may rename or delete it. */
const STICKY = 0o1000;

/**
 * It depends on no environment variable. A shell and a service manager often set TMPDIR differently, and their processes
 * would form two fleets that do not see each other's writes.
 */
export function defaultFolder(): string {
  const user = process.geteuid?.();
  return user === undefined ? join(userInfo().homedir, 'AppData', 'Local', 'covey') : `/tmp/covey-${user}`;
}

/** Makes `parent` and the folder `name` in it if need be, and checks that both are private. Gives the real path. */
export function makePrivateFolder(parent: string, name: string): string {
  const user = process.geteuid?.();
  if (user === undefined) return makeInProfile(join(parent, name));
  // Each folder is checked before anything is made in it.
  for (const path of pathsDownTo(parent)) {
    checkAncestor(path, lstatOrMake(path), user);
  }
  const real = realpathSync.native(parent);
  if (real !== parent) for (const path of pathsDownTo(real)) checkAncestor(path, lstatSync(path), user);
  if (lstatSync(real).mode & WRITABLE_BY_OTHERS) throw refusal(real, 'can be written by other users');

  const folder = join(real, name);
  const stats = lstatOrMake(folder);
  if (!stats.isDirectory()) throw refusal(folder, 'is not a folder');
  if (stats.uid !== user) throw refusal(folder, `belongs to user ${stats.uid}`);
  if (stats.mode & OPEN_TO_OTHERS) throw refusal(folder, 'is open to other users');
  return folder;
}

/** Whoever can change a folder on the way can put another in the place of the fleet's. */
function checkAncestor(path: string, stats: Stats, user: number): void {
  // In a user namespace, root's folders appear to belong to "nobody", and so does the root folder.
  if (stats.uid !== user && stats.uid !== 0 && stats.uid !== statSync('/').uid) {
    throw refusal(path, `belongs to user ${stats.uid}`);
  }
  if (stats.isSymbolicLink()) return;
  if (!stats.isDirectory()) throw refusal(path, 'is not a folder');
  if (stats.mode & WRITABLE_BY_OTHERS && !(stats.mode & STICKY)) throw refusal(path, 'can be written by other users');
}

/** Node cannot read a Windows folder's access list. The user's profile is the one place that is private by default. */
function makeInProfile(folder: string): string {
  const isInside = (profile: string, path: string): boolean => {
    const route = relative(profile, path);
    return !isAbsolute(route) && route.split(sep)[0] !== '..';
  };
  const { homedir } = userInfo();
  if (isInside(homedir, folder)) {
    mkdirSync(folder, { recursive: true });
    const real = realpathSync.native(folder);
    if (isInside(realpathSync.native(homedir), real)) return real;
  }
  throw refusal(folder, `is outside this user's profile, ${homedir}`);
}

function lstatOrMake(path: string): Stats {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats) return stats;
  attempt(() => mkdirSync(path, { mode: 0o700 }), 'EEXIST');
  return lstatSync(path);
}

/** The folders from the root down to `path`. */
function pathsDownTo(path: string): string[] {
  return dirname(path) === path ? [path] : [...pathsDownTo(dirname(path)), path];
}

function refusal(path: string, fault: string): CoveyError {
  return new CoveyError(
    'FORBIDDEN',
    `${JSON.stringify(path)} ${fault}. Whoever can change a host fleet's folder controls its caches. ` +
      'Set folder to one that only this user can write.',
  );
}
