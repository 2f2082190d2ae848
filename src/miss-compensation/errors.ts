import { CoveyError, show } from '../core/errors.js';

/** A call to the origin that brought no answer. It may still have taken effect. */
export class NoAnswer extends CoveyError {
  constructor(message: string, cause?: unknown) {
    super('UNAVAILABLE', message, { cause });
  }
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

/** Origins are the user's, so their errors are told apart by `code` and not by class. */
export function hasCode(error: unknown, ...codes: readonly CoveyError['code'][]): boolean {
  return typeof error === 'object' && error !== null && codes.includes(Reflect.get(error, 'code'));
}

export function nobodyHas(path: string, version?: string): CoveyError {
  const what = version === undefined ? show(path) : `version ${show(version)} of ${show(path)}`;
  return new CoveyError(
    'UNAVAILABLE',
    `${what} is not in this cache, the origin is out of reach, and no member in reach shares it. ` +
      'Try again when one of them is back, or import a bundle that holds it.',
  );
}
