/** What went wrong, in a form that programs can branch on. */
export type ErrorCode =
  | 'INVALID_ARGUMENT'
  | 'TOO_LARGE'
  | 'OVERLOADED'
  | 'UNAVAILABLE'
  | 'TIMEOUT'
  | 'NOT_FOUND'
  | 'FORBIDDEN'
  | 'CONFLICT'
  | 'CORRUPT'
  | 'CLOSED';

/** Every error that Covey itself raises. Errors from your loaders and callbacks reach you unchanged. */
export class CoveyError extends Error {
  override readonly name = 'CoveyError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(`${code}: ${message}`, options);
    this.code = code;
  }
}

/** Shows a user's value in an error message: quoted, on one line and short. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (typeof value === 'object' && value !== null) return 'an object';
  return typeof value === 'bigint' ? `${value}n` : String(value);
}

/** The message of anything that was thrown. */
export function reasonOf(error: unknown): string {
  return error instanceof Error ? error.message : show(error);
}

/** Stores and origins are the user's, so their errors are told apart by `code` and not by class. */
export function hasCode(error: unknown, ...codes: readonly ErrorCode[]): boolean {
  return typeof error === 'object' && error !== null && codes.includes(Reflect.get(error, 'code'));
}

export function closedError(): CoveyError {
  return new CoveyError('CLOSED', 'this node has been closed.');
}
