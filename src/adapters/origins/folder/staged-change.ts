import { randomBytes } from 'node:crypto';
import { lstat, mkdir, readdir, rename, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { errnoOf, tolerate } from '../../shared/file-system/errno.js';

const LOCK = '.covey-lock';
const STAGED = '.covey-staged-';
/** A lock's holder only compares and renames, so one that keeps the lock this long is dead or paused. */
const BREAK_AFTER_MS = 2000;
const ABANDONED_AFTER_MS = 3_600_000;
const LOCK_IS_TAKEN = ['ENOTEMPTY', 'EEXIST', ...(process.platform === 'win32' ? ['EPERM'] : [])];

/** Whether a name is one of those that a change uses while it is under way. */
export function isWorkName(name: string): boolean {
  return name === LOCK || name.startsWith(STAGED);
}

/**
 * One change to a directory, with a lock that makes "compare, then rename" atomic between processes and machines.
 *
 * The change is prepared in `.covey-staged-ID/ID/`. Renaming the outer directory to `.covey-lock` takes the lock, as
 * that fails while another is there. The change then takes effect by a rename out of, or into, `.covey-lock/ID/`.
 * Breaking a lock removes that inner directory, so a holder that was merely paused can no longer do anything.
 * The timeout therefore bears on progress alone, not on safety.
 */
export class StagedChange implements AsyncDisposable {
  readonly #id = randomBytes(8).toString('hex');
  readonly #lock: string;
  #outer: string;

  private constructor(directory: string) {
    this.#lock = join(directory, LOCK);
    this.#outer = join(directory, STAGED + this.#id);
  }

  static async begin(directory: string): Promise<StagedChange> {
    const change = new StagedChange(directory);
    await mkdir(change.#outer);
    try {
      await mkdir(join(change.#outer, change.#id));
      return change;
    } catch (error) {
      await change[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Where new content waits, or removed content goes. It moves when the lock is taken. */
  get slot(): string {
    return join(this.#outer, this.#id, 'content');
  }

  async lock(signal: AbortSignal | undefined): Promise<void> {
    let watched: { holder: string; sinceMs: number } | undefined;
    while (!(await this.#tryLock())) {
      signal?.throwIfAborted();
      const [holder] = (await readdir(this.#lock).catch(tolerate('ENOENT'))) ?? [];
      if (holder === undefined) await removeIfEmpty(this.#lock);
      else if (holder !== watched?.holder) watched = { holder, sinceMs: performance.now() };
      else if (performance.now() - watched.sinceMs > BREAK_AFTER_MS) await removeTree(join(this.#lock, holder));
      await sleep(1 + Math.random() * 10);
    }
  }

  /**
   * Never rejects, since the change may have taken effect. Leftovers are hidden from listings, and later writers remove
   * them.
   */
  async [Symbol.asyncDispose](): Promise<void> {
    await removeTree(join(this.#outer, this.#id)).catch(() => {});
    await removeIfEmpty(this.#outer).catch(() => {});
  }

  async #tryLock(): Promise<boolean> {
    try {
      await rename(this.#outer, this.#lock);
      this.#outer = this.#lock;
      return true;
    } catch (error) {
      if (LOCK_IS_TAKEN.includes(errnoOf(error) ?? '')) return false;
      throw error;
    }
  }
}

/** Removes what writers that died long ago left in a directory. */
export async function sweepAbandoned(directory: string): Promise<void> {
  for (const name of await readdir(directory)) {
    if (!name.startsWith(STAGED)) continue;
    const stats = await lstat(join(directory, name)).catch(tolerate('ENOENT'));
    if (stats && Date.now() - stats.mtimeMs > ABANDONED_AFTER_MS) await removeTree(join(directory, name));
  }
}

function removeTree(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 2 });
}

function removeIfEmpty(directory: string): Promise<void> {
  return rmdir(directory).catch(tolerate('ENOENT', 'ENOTEMPTY', 'EEXIST'));
}
