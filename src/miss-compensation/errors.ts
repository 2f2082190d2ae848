import { CoveyError, hasCode, reasonOf, show } from '../core/errors.js';
import { MAX_WHOLE_FILE_BYTES } from './limits.js';

/** A call to the origin that brought no answer. It may still have taken effect. */
export class NoAnswer extends CoveyError {
  constructor(message: string, cause?: unknown) {
    super('UNAVAILABLE', message, { cause });
  }
}

/** Wraps an error of the store's during a download, so that its code is not taken for news about the origin. */
export class StoreFailure extends Error {}

/**
 * Interprets the error of a task on the origin. Whoever drives a bare machine reports an unreachable origin by any error
 * with the code UNAVAILABLE.
 */
export function originFailure(error: unknown): unknown {
  if (error instanceof StoreFailure) return error.cause;
  if (error instanceof NoAnswer || !hasCode(error, 'UNAVAILABLE')) return error;
  return new NoAnswer(`the origin is unreachable: ${reasonOf(error)}`, error);
}

/** A copy in the store that an export could not read back as it was written. */
export class DamagedCopy extends CoveyError {
  readonly path: string;

  constructor(path: string, cause?: unknown) {
    super('CORRUPT', `the cached copy of ${show(path)} was damaged, and has been dropped. Export again.`, { cause });
    this.path = path;
  }
}

/** A hoard or an export that could not get every file. What it did get is in the cache. */
export class IncompleteError extends CoveyError {
  /** Every file or directory that was left out, sorted. */
  readonly leftOut: readonly string[];

  constructor(code: CoveyError['code'], subject: string, leftOut: readonly string[], advice: string) {
    const more = leftOut.length > 10 ? ` and ${leftOut.length - 10} more` : '';
    super(code, `${subject} left out ${leftOut.slice(0, 10).map(show).join(', ')}${more}. ${advice}`);
    this.leftOut = leftOut;
  }
}

export function nobodyHas(path: string, version?: string): CoveyError {
  const what = version === undefined ? show(path) : `version ${show(version)} of ${show(path)}`;
  return new CoveyError(
    'UNAVAILABLE',
    `${what} is not in this cache, the origin is unreachable, and no reachable member shares it. ` +
      'Try again when one of them is back, or import a bundle that holds it.',
  );
}

/** Refuses a file that is too large to hold in memory. */
export function checkWhole(path: string, size: number): void {
  if (size <= MAX_WHOLE_FILE_BYTES) return;
  const text = `${show(path)} has ${size} bytes; readFile and writeFile take at most ${MAX_WHOLE_FILE_BYTES}.`;
  throw new CoveyError('TOO_LARGE', `${text} Hoards and bundles take larger files.`);
}
