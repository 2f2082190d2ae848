// What is at a path: by the tree where that can be trusted, and otherwise by the directory server or the origin.
import { CoveyError, show } from '../../../core/errors.js';
import { isUnvalidated } from '../../../core/file-versions.js';
import { hidesParent } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { type MountId, mountOf } from '../mounts.js';
import { infoOf, listDirectory, lookUp, nearest } from '../tree/lookup.js';
import { isPartial, type TreeEntry } from '../tree/page.js';
import { mountConflict } from './admission.js';
import type { LookUpWaiter } from './look-ups.js';
import type { EdgeParts } from './parts.js';

/** A read needs only a version to ask for. A listing may have rounded the size and time, which `stat` must not. */
type Need = 'version' | 'exact';

interface Waiter<Value> {
  resolve(value: Value): void;
  reject(error: unknown): void;
}

/** Settles `waiter`, at once if it can. `rechecked` is a folder that has just been listed again for this call. */
export function locate(parts: EdgeParts, path: string, need: Need, waiter: LookUpWaiter, rechecked?: string): void {
  const { settings, replica, rechecks } = parts;
  const mount = mountOf(settings.mounts, path);
  const fromTree = (): void => settle(waiter, () => admitted(mount, lookUp(replica.tree, path)));
  if (!mount || path === mount.path) {
    settle(waiter, () => lookUp(replica.tree, path));
    return;
  }
  const entry = mount.rules.listings ? nearest(replica.tree, path) : undefined;
  const conflict = mountConflict(parts, path);
  if (!mount.rules.admits(path, 'file')) {
    waiter.resolve(entry?.path === path ? admitted(mount, infoOf(entry)) : undefined);
  } else if (conflict) {
    if (entry) fromTree();
    else waiter.reject(conflict);
  } else if (!entry || (entry.path !== path && mayHide(entry, path))) {
    // No listing vouches for this path: it is a client's own text.
    if (hidesParent(path)) waiter.reject(new CoveyError('FORBIDDEN', `${show(path)} might lead out of its mount.`));
    else locateFile(parts, mount, path, undefined, need, waiter);
  } else if (entry.path === path && entry.kind === 'file') locateFile(parts, mount, path, infoOf(entry), need, waiter);
  else if (entry.path !== path && entry.kind === 'directory' && rechecked === undefined) {
    rechecks.askForFolder(mount, entry.path, () => locate(parts, path, need, waiter, entry.path));
  } else fromTree();
}

/** Lists from the tree. Where that lacks the directory, it first has the nearest folder listed, and so on downwards. */
export function list(parts: EdgeParts, path: string, waiter: Waiter<FileInfo[]>, rechecked?: string): void {
  const { settings, replica, rechecks } = parts;
  const mount = mountOf(settings.mounts, path);
  const fromTree = (): void =>
    settle(waiter, () => listDirectory(replica.tree, path).filter((info) => admitted(mount, info)));
  const entry = nearest(replica.tree, path);
  if (!mount) fromTree();
  else if (path !== mount.path && !mount.rules.admits(path, 'directory')) {
    waiter.reject(new CoveyError('NOT_FOUND', `there is no directory ${show(path)}.`));
  } else if (!mount.rules.listings || (entry && entry.path !== path && isPartial(entry))) {
    waiter.reject(new CoveyError('FORBIDDEN', `the origin gives no listing of ${show(path)}. Ask for files by name.`));
  } else if (entry && entry.path !== rechecked && isWorthListing(parts, entry, path)) {
    rechecks.askForFolder(mount, entry.path, () => list(parts, path, waiter, entry.path));
  } else fromTree();
}

/** A file's exact size and time, if this edge or another holds it. */
export function exactInfo({ index, hints }: EdgeParts, now: number, { path, version }: FileInfo): FileInfo | undefined {
  const file = index.find(now, path, version, 'client')?.info ?? hints.find(path, version).file;
  return file && { path, kind: 'file', size: file.size, modifiedAt: file.modifiedAt, version: file.version };
}

function locateFile(
  parts: EdgeParts,
  mount: MountId,
  path: string,
  listed: FileInfo | undefined,
  need: Need,
  waiter: LookUpWaiter,
): void {
  const { answers, lookUps, index, settings } = parts;
  const answer = answers.last(mount, path);
  if (answer && answers.isFresh(mount, path, answer)) {
    waiter.resolve(answer.info);
    return;
  }
  const isContradicted = answer !== undefined && answer.info?.version !== listed?.version;
  if (listed && !isContradicted && treeSuffices(parts, mount, listed, need)) {
    waiter.resolve(listed);
    return;
  }
  const known = answers.believed(mount, path) ?? index.get(path)?.copy.info;
  const limitMs = answers.fallback(mount, path) ? settings.leaseMs : settings.timeoutMs;
  lookUps.ask(
    { mount, path, known, limitMs, judge: (outcome, askedAt) => answers.onLookedUp(mount, path, outcome, askedAt) },
    waiter,
  );
}

function treeSuffices(parts: EdgeParts, mount: MountId, listed: FileInfo, need: Need): boolean {
  const { generations, index, step } = parts;
  const { path, version } = listed;
  if (generations.doubtsTree(mount) || mount.rules.lifetimeOf(path) !== undefined) return false;
  if (index.get(path)?.isDoubted) return false;
  // A copy that has outlived its lifetime is given up only if the origin answers.
  if (isUnvalidated(version) && index.get(path)) return index.find(step.now, path, version, 'client') !== undefined;
  return need === 'version' || exactInfo(parts, step.now, listed) !== undefined;
}

/** Whether `path` may exist although the tree lacks it. Servers keep names with a first dot out of listings on purpose. */
function mayHide(folder: TreeEntry, path: string): boolean {
  const below = folder.path === '/' ? path : path.slice(folder.path.length);
  return (folder.kind === 'unlisted' || isPartial(folder)) && !below.includes('/.');
}

function isWorthListing({ replica }: EdgeParts, entry: TreeEntry, path: string): boolean {
  if (entry.path !== path) return entry.kind === 'directory' || entry.kind === 'unlisted';
  return entry.kind === 'unlisted' && replica.tree.children(path).length === 0;
}

function admitted(mount: MountId | undefined, info: FileInfo | undefined): FileInfo | undefined {
  return info && mount?.rules.admits(info.path, info.kind) === false ? undefined : info;
}

function settle<Value>(waiter: Waiter<Value>, find: () => Value): void {
  let value: Value;
  try {
    value = find();
  } catch (error) {
    waiter.reject(error);
    return;
  }
  waiter.resolve(value);
}
