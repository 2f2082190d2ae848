import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { isContentHash } from '../../../core/file-versions.js';
import type { CallId } from '../../../core/inputs.js';
import { answerOf } from '../../../core/origins.js';
import type { FileInfo } from '../../../core/storage.js';
import { Tasks } from '../../../core/tasks.js';
import { type MountId, mountOf } from '../mounts.js';
import type { EdgeWantedBytes } from './content.js';
import type { EdgeStep } from './outputs.js';

/** What the origin said of a path. `info` is undefined if it has nothing there. */
export type Outcome = { readonly info: FileInfo | undefined } | { readonly error: unknown };

interface Answer {
  readonly version?: string;
  readonly info?: FileInfo;
  readonly error?: unknown;
}

/**
 * Asks an origin whether a file still has the version that is being read.
 *
 * A web server begins to send version 1, the file is overwritten in place, and the server goes on with the bytes of
 * version 2. It notices only at the end of the body. So bytes are unverified until their body has ended cleanly, and
 * before they complete a range, or are joined to another source's, this check must pass.
 */
export class VersionChecks {
  readonly #step: EdgeStep;
  readonly #mounts: readonly MountId[];
  readonly #tasks = new Tasks<Answer>();

  constructor(step: EdgeStep, mounts: readonly MountId[]) {
    this.#mounts = mounts;
    this.#step = step;
  }

  /** `next` is given no error if the version is unchanged. */
  check(
    want: EdgeWantedBytes,
    known: FileInfo,
    owner: { fetch: number } | { read: CallId },
    next: (error: unknown) => void,
  ): void {
    const { version } = known;
    // The origin had read all of such a file before it gave the first byte.
    if (isContentHash(version)) {
      next(undefined);
      return;
    }
    const task = this.#tasks.open((answer) => {
      if (answer.error !== undefined) next(originError(want, answer.error));
      else next(answer.version === version ? undefined : changedError(want.path));
    });
    this.#step.emit({ type: 'check-version', task, path: want.path, mount: this.#mountOf(want.path), known, ...owner });
  }

  /** Asks what is at a path, for no read or fetch in particular. */
  lookUp(path: string, known: FileInfo | undefined, next: (outcome: Outcome) => void): void {
    const task = this.#tasks.open(({ version, info, error }) => {
      if (error !== undefined) next(answerOf(error) === 'NOT_FOUND' ? { info: undefined } : { error });
      else if (info) next({ info: { ...info, path, modifiedAt: info.modifiedAt || 0, version: String(info.version) } });
      else if (version === undefined) next({ info: undefined });
      else if (version === known?.version) next({ info: known });
      else next({ info: { path, kind: 'file', size: 0, modifiedAt: 0, version, provisional: true } });
    });
    this.#step.emit({ type: 'check-version', task, path, mount: this.#mountOf(path), known });
  }

  onChecked(task: number, answer: Answer): void {
    this.#tasks.finish(task, answer);
  }

  #mountOf(path: string): string {
    return mountOf(this.#mounts, path)?.path ?? '/';
  }
}

export function changedError(path: string): CoveyError {
  return new CoveyError('CONFLICT', `${show(path)} changed at its origin while it was being read. Read it again.`);
}

/** An origin's own answer, such as FORBIDDEN, reaches the reader as it is. Any other failure becomes UNAVAILABLE. */
export function originError({ path, origin }: Pick<EdgeWantedBytes, 'path' | 'origin'>, error: unknown): unknown {
  if (answerOf(error)) return error;
  const failed = `could not read ${show(path)} from another edge or from ${show(origin)}`;
  return new CoveyError('UNAVAILABLE', `${failed}. Try again later. The origin: ${reasonOf(error)}`, { cause: error });
}
