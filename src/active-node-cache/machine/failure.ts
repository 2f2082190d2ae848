import { CoveyError, type ErrorCode, reasonOf } from '../../core/errors.js';
import { FAILURE_CODES } from '../messages.js';

const MAX_REASON_LENGTH = 1000;

/** An error in a form that can travel back along the path. The `cause` stays at the node where it arose. */
export interface Failure {
  readonly code: ErrorCode;
  readonly reason: string;
  readonly cause?: unknown;
}

/** A CoveyError keeps its code, if a `failure` message can carry that. Anything else counts as UNAVAILABLE. */
export function failureOf(context: string, cause: unknown): Failure {
  const code = cause instanceof CoveyError && FAILURE_CODES.includes(cause.code) ? cause.code : 'UNAVAILABLE';
  const detail = String(reasonOf(cause)).replace(`${code}: `, '').slice(0, MAX_REASON_LENGTH);
  return { code, reason: `${context}: ${detail}`, cause };
}

/** Whether the failure may describe the server's data, as NOT_FOUND does. An update can make such a failure stale. */
export function describesData({ code }: Failure): boolean {
  return code !== 'UNAVAILABLE' && code !== 'OVERLOADED' && code !== 'TIMEOUT';
}

export function errorOf({ code, reason, cause }: Failure): CoveyError {
  return new CoveyError(code, reason, cause === undefined ? undefined : { cause });
}
