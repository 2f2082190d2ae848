import { CoveyError, type ErrorCode, reasonOf } from '../../core/errors.js';

const MAX_REASON_LENGTH = 1000;

/** The codes that can travel, in their order on the wire. Add new ones only at the end. */
export const FAILURE_CODES = [
  'INVALID_ARGUMENT',
  'TOO_LARGE',
  'OVERLOADED',
  'UNAVAILABLE',
  'TIMEOUT',
  'NOT_FOUND',
  'FORBIDDEN',
  'CONFLICT',
  'CORRUPT',
  'CLOSED',
] as const;

/** An error in a form that can travel back along the path. The `cause` stays at the node where it arose. */
export interface Failure {
  readonly code: ErrorCode;
  readonly reason: string;
  readonly cause?: unknown;
}

/** A CoveyError keeps its code, if that can travel. Anything else counts as UNAVAILABLE. */
export function failureOf(context: string, cause: unknown): Failure {
  const code = cause instanceof CoveyError && FAILURE_CODES.includes(cause.code) ? cause.code : 'UNAVAILABLE';
  const detail = String(reasonOf(cause)).replace(`${code}: `, '').slice(0, MAX_REASON_LENGTH);
  return { code, reason: `${context}: ${detail}`, cause };
}

/** Whether it may tell of the server's data, as NOT_FOUND does, and so go out of date like a reply. */
export function isVerdict({ code }: Failure): boolean {
  return code !== 'UNAVAILABLE' && code !== 'OVERLOADED' && code !== 'TIMEOUT';
}

export function errorOf({ code, reason, cause }: Failure): CoveyError {
  return new CoveyError(code, reason, cause === undefined ? undefined : { cause });
}
