import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { errnoOf, isDiskFull } from '../../shared/file-system/errno.js';

const REFUSALS = new Map([
  ['EACCES', 'permission is denied'],
  ['EPERM', 'permission is denied'],
  ['EROFS', 'the file system is read-only'],
  ['ENAMETOOLONG', 'the name is too long for the file system'],
]);

/** Classifies a file system error: FORBIDDEN if retrying will not change it, and otherwise UNAVAILABLE. */
export function explain(verb: string, path: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  const errno = errnoOf(cause);
  const refusal = REFUSALS.get(errno ?? '');
  const reason =
    refusal ?? (isDiskFull(cause) ? "the origin's disk is full" : `the file system said ${errno ?? reasonOf(cause)}`);
  return new CoveyError(refusal ? 'FORBIDDEN' : 'UNAVAILABLE', `could not ${verb} ${show(path)}: ${reason}.`, {
    cause,
  });
}
