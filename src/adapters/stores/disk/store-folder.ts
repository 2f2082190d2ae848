import { mkdir, readdir, realpath, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { CoveyError } from '../../../core/errors.js';
import { syncDirectory } from '../../shared/file-system/file-io.js';
import { KeyedQueue } from '../../shared/file-system/keyed-queue.js';
import { type Guard, takeGuard } from './folder-guard.js';
import { FORMAT_VERSION } from './format.js';

/** The directories of a store, which this process may use until `release`. */
export interface StoreFolder {
  readonly blobs: string;
  /** Where a write is built up. */
  readonly incoming: string;
  release(): Promise<void>;
}

interface Claim {
  readonly guard: Guard;
  users: number;
}

// A store keeps no state in memory, so stores within one process can safely share a folder and its guard.
const claims = new Map<string, Claim>();
const folderLocks = new KeyedQueue();

/** Creates the folder's layout if need be. It touches nothing else that the folder holds. */
export async function openStoreFolder(folder: string): Promise<StoreFolder> {
  await makeDurably(folder);
  await checkFormat(folder);
  const root = join(await realpath(folder), `covey-store-v${FORMAT_VERSION}`);
  const claim = await folderLocks.run(root, () => claimRoot(root));
  const release = async (): Promise<void> => {
    if (--claim.users > 0) return;
    if (claims.get(root) === claim) claims.delete(root);
    await claim.guard.release();
  };
  return {
    blobs: join(root, 'blobs'),
    incoming: join(root, 'incoming'),
    release: () => folderLocks.run(root, release),
  };
}

async function checkFormat(folder: string): Promise<void> {
  for (const name of await readdir(folder)) {
    const version = /^covey-store-v(\d+)$/.exec(name)?.[1];
    if (version === undefined || Number(version) === FORMAT_VERSION) continue;
    throw new CoveyError(
      'INVALID_ARGUMENT',
      `${folder} holds a store of format ${version}, and this release reads format ${FORMAT_VERSION}. ` +
        'Upgrade Covey, or name another folder.',
    );
  }
}

async function claimRoot(root: string): Promise<Claim> {
  const held = claims.get(root);
  if (held && (await held.guard.isHeld())) {
    held.users++;
    return held;
  }
  for (const name of ['blobs', 'incoming', 'guard']) await makeDurably(join(root, name));
  const guard = await takeGuard(join(root, 'guard'));
  if (!guard) {
    throw new CoveyError(
      'CONFLICT',
      `another process has ${dirname(root)} open. Give each process a folder of its own.`,
    );
  }
  try {
    // Whatever is here was being written by a process that died.
    for (const name of await readdir(join(root, 'incoming'))) await rm(join(root, 'incoming', name), { force: true });
  } catch (error) {
    await guard.release();
    throw error;
  }
  const claim = { guard, users: 1 };
  claims.set(root, claim);
  return claim;
}

/**
 * Creates a directory and syncs each new level's parent. Otherwise a power cut could lose it, with synced files in it.
 */
async function makeDurably(directory: string): Promise<void> {
  const first = await mkdir(directory, { recursive: true });
  if (first === undefined) return;
  for (let made = directory; made.length >= first.length; made = dirname(made)) await syncDirectory(dirname(made));
}
