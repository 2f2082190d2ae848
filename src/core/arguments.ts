import type { Abortable } from './adapters.js';
import { CoveyError, show } from './errors.js';

/** The error for an argument that is not what `expected` describes. */
export function invalid(name: string, expected: string, value: unknown): CoveyError {
  return new CoveyError('INVALID_ARGUMENT', `${name} must be ${expected}, but it is ${show(value)}.`);
}

export function checkNumber(name: string, value: unknown, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && value >= min && value <= max) return value;
  throw invalid(name, `a number ${span(min, max)}`, value);
}

export function checkInteger(name: string, value: unknown, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  throw invalid(name, `a whole number ${span(min, max)}`, value);
}

/** A limit is a whole number of at least 1, or Infinity for none. Undefined is passed through, for the caller's default. */
export function checkLimit<Limit extends number | undefined>(name: string, limit: Limit): Limit {
  if (limit !== undefined && limit !== Number.POSITIVE_INFINITY) checkInteger(name, limit, 1);
  return limit;
}

export function checkText(name: string, value: unknown, maxLength: number): string {
  if (typeof value !== 'string' || value === '') throw invalid(name, 'a string that is not empty', value);
  if (value.length <= maxLength) return value;
  throw new CoveyError(
    'TOO_LARGE',
    `${name} ${show(value)} has ${value.length} characters; the limit is ${maxLength}.`,
  );
}

export function checkChoice<const T extends string>(name: string, value: unknown, choices: readonly T[]): T {
  const choice = choices.find((candidate) => candidate === value);
  if (choice !== undefined) return choice;
  throw invalid(name, `one of ${choices.map(show).join(', ')}`, value);
}

export function checkBoolean(name: string, value: unknown): boolean {
  if (typeof value === 'boolean') return value;
  throw invalid(name, 'true or false', value);
}

export function checkFunction<T>(name: string, value: T): NonNullable<T> {
  if (typeof value === 'function') return value;
  throw invalid(name, 'a function', value);
}

/** Checks that an adapter has the methods that will be called on it. */
export function checkMethods<T>(name: string, value: T, methods: readonly string[]): NonNullable<T> {
  if (
    typeof value === 'object' &&
    value !== null &&
    methods.every((m) => typeof Reflect.get(value, m) === 'function')
  ) {
    return value;
  }
  const expected = `an object with the methods ${methods.join(', ')}`;
  if (!(value instanceof Promise)) throw invalid(name, expected, value);
  throw new CoveyError('INVALID_ARGUMENT', `${name} must be ${expected}, but it is a promise. Await it first.`);
}

/** Refuses options that `known` does not list, so that a misspelt one is not silently ignored. */
export function checkOptions(name: string, options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid(`the options of ${name}`, 'an object', options);
  }
  for (const option of Object.keys(options)) {
    if (known.includes(option)) continue;
    throw new CoveyError('INVALID_ARGUMENT', `${name} has no option ${show(option)}. It takes ${known.join(', ')}.`);
  }
}

const ONLY_SIGNAL = ['signal'];

/** Checks the options of a method, which may be left out. Throws the reason of a `signal` that has already aborted. */
export function checkCallOptions(
  name: string,
  options: Abortable | undefined,
  known: readonly string[] = ONLY_SIGNAL,
): void {
  if (options === undefined) return;
  checkOptions(name, options, known);
  checkSignal(options.signal);
}

function span(min: number, max: number): string {
  return max >= Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
}

export function checkSignal(signal: AbortSignal | undefined): void {
  if (signal === undefined) return;
  if (typeof signal?.addEventListener !== 'function') throw invalid('signal', 'an AbortSignal', signal);
  signal.throwIfAborted();
}
