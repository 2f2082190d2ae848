import type { NodeId } from '../../core/adapters.js';
import { checkText, invalid } from '../../core/arguments.js';
import { CoveyError } from '../../core/errors.js';
import { MAX_ID_LENGTH } from '../../core/settings.js';

const MAX_SECRET_LENGTH = 8192;

/** Half a surrogate pair has no UTF-8 form, so two such ids could arrive as one. */
const LONE_SURROGATE = /\p{Surrogate}/u;

export function isId(value: unknown): value is NodeId {
  return typeof value === 'string' && value !== '' && value.length <= MAX_ID_LENGTH && !LONE_SURROGATE.test(value);
}

export function checkId(name: string, value: unknown): NodeId {
  const text = checkText(name, value, MAX_ID_LENGTH);
  if (!isId(value)) throw invalid(name, 'well-formed Unicode', value);
  return text;
}

/** Unlike the other checks, this one keeps the value out of its error. */
export function checkSecret(name: string, value: unknown): string {
  if (typeof value === 'string' && value !== '' && value.length <= MAX_SECRET_LENGTH) return value;
  throw new CoveyError('INVALID_ARGUMENT', `${name} must be a string of 1 to ${MAX_SECRET_LENGTH} characters.`);
}

/** Makes any text safe inside a channel, subject or key. Different texts stay different. */
export function escapeName(text: string): string {
  return text.replace(/[^\w-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}
