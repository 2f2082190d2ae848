// A text in a folder that several processes read and replace atomically. There is no lock, because a process that was
// stopped while it held one would either block the others, or wake and write after they had broken it.
//
// Each revision is a file that never changes, named by its number. To replace revision n, a writer writes a draft and
// links it as n + 1. `link` fails if that name exists, so one writer wins. The winner then deletes the older revisions,
// which would let a paused writer win as well:
//
//   A sees revision 5, and is paused.  B links 6, links 7, and deletes 5 and 6.  A wakes, and links 6 again.
//
// Two rules prevent that. A writer checks that n is still the latest *after* it has written its draft. And a winner deletes
// the drafts that can no longer win *before* it deletes any revision. So A either fails its check or has nothing to link.
//
// The calls are synchronous. Each takes microseconds, while asynchronous ones would wait behind the application's work in
// the thread pool and the event loop, until the member's lease ran out.
import { randomInt, randomUUID } from 'node:crypto';
import * as nodeFs from 'node:fs';
import { join } from 'node:path';
import { CoveyError } from '../../../core/errors.js';
import { attempt } from '../../shared/file-system/errno.js';

const REVISIONS = 'record';
const STAGING_PREFIX = 'staging-';
const REVISION_NAME = /^\d+$/;
const DRAFT_NAME = /^draft-(\d+)-/;
/** A read or swap is tried again only because another process has just written, so this many in a row is no accident. */
export const MAX_ATTEMPTS = 1000;
/** What the system says of a file that has been deleted. Windows says EPERM until the last reader has closed it. */
const GONE = process.platform === 'win32' ? ['ENOENT', 'EPERM'] : ['ENOENT'];

export interface Revision {
  readonly number: number;
  readonly text: string;
}

export class Register {
  readonly #parent: string;
  readonly #folder: string;
  readonly #fs: typeof nodeFs;

  /** Tests give an `fs` of their own, to run other writers between any two of this one's calls. */
  constructor(parent: string, fs = nodeFs) {
    this.#parent = parent;
    this.#folder = join(parent, REVISIONS);
    this.#fs = fs;
  }

  /** The latest revision, or undefined if the register has to be created. */
  read(): Revision | undefined {
    for (let attempts = 0; attempts < MAX_ATTEMPTS; attempts++) {
      const number = revisionsIn(this.#list()).at(-1);
      if (number === undefined) return undefined;
      const text = this.#readIfLatest(number);
      if (text !== undefined) return { number, text };
    }
    throw contended(this.#parent);
  }

  /** Stores `text` as the revision after `base`, unless there is one already or `stillWanted` says no. */
  replace(base: Revision, text: string, stillWanted = (): boolean => true): boolean {
    const number = base.number + 1;
    const draft = join(this.#folder, `draft-${number}-${randomUUID()}`);
    let won: boolean;
    try {
      won = succeeds(() => {
        this.#fs.writeFileSync(draft, text, { flag: 'wx', mode: 0o600 });
        if (this.#readIfLatest(base.number) === undefined || !stillWanted()) return false;
        this.#fs.linkSync(draft, this.#pathOf(number));
        return true;
      }, ['EEXIST', ...GONE]);
    } finally {
      tidy(() => this.#delete(draft));
    }
    if (won) tidy(() => this.#prune(number));
    return won;
  }

  /**
   * Stores a first revision, unless there is one or `stillWanted` says no. The whole folder is renamed into place, which
   * the kernel allows only over an empty one: a listing that found no revision may have missed one that was being added.
   */
  create(text: string, stillWanted = (): boolean => true): void {
    const staging = join(this.#parent, STAGING_PREFIX + randomUUID());
    // Numbers start at random, so that nothing a paused process knows of a deleted register fits the new one.
    const number = randomInt(2 ** 47);
    try {
      succeeds(() => {
        this.#fs.mkdirSync(staging, { mode: 0o700 });
        this.#fs.writeFileSync(join(staging, String(number)), text, { mode: 0o600 });
        if (!stillWanted()) return false;
        for (const name of this.#list()) if (!REVISION_NAME.test(name)) this.#delete(join(this.#folder, name));
        // Windows does not rename over a folder, even an empty one.
        attempt(() => this.#fs.rmdirSync(this.#folder), ...GONE);
        this.#fs.renameSync(staging, this.#folder);
        return true;
      }, ['ENOTEMPTY', 'EEXIST', ...GONE]);
    } finally {
      tidy(() => this.#delete(staging));
    }
  }

  /** Deletes what processes that died in `create` left behind. One that is only paused there has lost anyway. */
  sweep(): void {
    for (const name of this.#fs.readdirSync(this.#parent)) {
      if (name.startsWith(STAGING_PREFIX)) tidy(() => this.#delete(join(this.#parent, name)));
    }
  }

  /** The paths that must outlast a cleaner of old files. */
  pathsOf({ number }: Revision): string[] {
    return [this.#folder, this.#pathOf(number)];
  }

  /**
   * Revisions are deleted oldest first. So if n + 1 is missing and n is still there afterwards, n + 1 had not been deleted:
   * it had not yet been written.
   */
  #readIfLatest(number: number): string | undefined {
    return attempt(
      () => {
        const replaced = this.#fs.lstatSync(this.#pathOf(number + 1), { throwIfNoEntry: false });
        return replaced ? undefined : this.#fs.readFileSync(this.#pathOf(number), 'utf8');
      },
      ...GONE,
    );
  }

  /** Stops at the first failure, which keeps the order of deletions. */
  #prune(latest: number): void {
    const names = this.#list();
    for (const name of names) {
      if (Number(DRAFT_NAME.exec(name)?.[1]) <= latest) this.#delete(join(this.#folder, name));
    }
    // Without `latest`, the listing is of a register that has replaced a deleted one, or a later winner has pruned it.
    if (!names.includes(String(latest))) return;
    for (const number of revisionsIn(names)) if (number < latest) this.#delete(this.#pathOf(number));
  }

  #list(): string[] {
    return attempt(() => this.#fs.readdirSync(this.#folder), ...GONE) ?? [];
  }

  #delete(path: string): void {
    this.#fs.rmSync(path, { recursive: true, force: true });
  }

  #pathOf(number: number): string {
    return join(this.#folder, String(number));
  }
}

export function contended(folder: string): CoveyError {
  const text = `the record in ${folder} was changed or deleted during each of ${MAX_ATTEMPTS} attempts to use it.`;
  return new CoveyError('UNAVAILABLE', text);
}

/** The numbers of the revisions among these files, oldest first. */
function revisionsIn(names: readonly string[]): number[] {
  return names
    .filter((name) => REVISION_NAME.test(name))
    .map(Number)
    .sort((a, b) => a - b);
}

function succeeds(work: () => boolean, codesOfLosing: readonly string[]): boolean {
  return attempt(work, ...codesOfLosing) ?? false;
}

/** A failure to tidy up must not hide the outcome of a write. The next writer deletes what is left. */
function tidy(work: () => void): void {
  try {
    work();
  } catch {}
}
