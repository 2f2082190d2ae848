import { invalid } from './arguments.js';
import { CoveyError, show } from './errors.js';

/** The longest path, in UTF-16 code units. */
export const MAX_PATH_LENGTH = 4096;
/** The longest name within a path. File systems allow no more. */
const MAX_NAME_LENGTH = 255;

// With the `u` flag a whole pair is one character, so only a lone surrogate matches.
const LONE_SURROGATE = /\p{Surrogate}/u;

/**
 * Returns `value` if it is a path: "/" or names that each follow a slash. Nothing is normalised, so two paths
 * are the same file only if they are the same text. `name` is what the error calls the argument.
 */
export function checkPath(value: unknown, name = 'path'): string {
  if (typeof value !== 'string') throw invalid(name, 'a string such as "/docs/a.txt"', value);
  const error = faultOf(value, name);
  if (error) throw error;
  return value;
}

/** Whether `checkPath` would accept `value`. */
export function isPath(value: unknown): value is string {
  return typeof value === 'string' && faultOf(value, 'path') === undefined;
}

/** Whether `name` can be one step of a path. */
export function isName(name: string): boolean {
  return name !== '' && !name.includes('/') && isPath(`/${name}`);
}

/** Whether a server that takes a backslash for a slash, drops what follows a semicolon, trims names or decodes twice would find "..". */
export function hidesParent(path: string): boolean {
  return /([\\/]|%2f|%5c)(\.|%2e){2}\s*([\\/;?#]|%2f|%5c|%3b|$)/i.test(path);
}

/** The directory that holds `path`. The root is its own parent. */
export function parentOf(path: string): string {
  return path.slice(0, path.lastIndexOf('/')) || '/';
}

/** The last name of `path`; empty for the root. */
export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}

/** Appends a name, or a path with or without its first slash, to a directory. It checks nothing. */
export function joinPath(directory: string, rest: string): string {
  const names = rest.startsWith('/') ? rest.slice(1) : rest;
  if (names === '') return directory;
  return directory === '/' ? `/${names}` : `${directory}/${names}`;
}

/** Whether `path` is `directory` itself or lies anywhere below it. */
export function isWithin(path: string, directory: string): boolean {
  if (directory === '/' || path === directory) return true;
  return path.startsWith(directory) && path[directory.length] === '/';
}

/** Whether `path` is a path, and lies directly in `directory`. */
export function isChild(path: unknown, directory: string): boolean {
  return isPath(path) && path !== '/' && parentOf(path) === directory;
}

/**
 * The same text for paths that some file systems take for one: those that differ in case, in Unicode form, or in dots
 * and spaces at the end of a name. Whether a given origin does so, only that origin can tell.
 */
export function foldPath(path: string): string {
  const folded = path.toUpperCase().toLowerCase().normalize('NFC');
  return folded.replace(/([^/. ])[. ]+(?=\/|$)/g, '$1');
}

/** Compares by path, for sorting. It never returns 0, so all paths must differ. */
export function byPath(a: { readonly path: string }, b: { readonly path: string }): number {
  return a.path < b.path ? -1 : 1;
}

function faultOf(path: string, name: string): CoveyError | undefined {
  if (path.length > MAX_PATH_LENGTH) return tooLong(`${name} ${show(path)} has`, path.length, MAX_PATH_LENGTH);
  if (!path.startsWith('/')) return invalid(name, 'absolute, with forward slashes, such as "/docs/a.txt"', path);
  if (path.includes('\0')) return invalid(name, 'free of NUL characters', path);
  if (LONE_SURROGATE.test(path)) return invalid(name, 'well-formed Unicode, without lone surrogates', path);
  if (path === '/') return undefined;
  for (const step of path.slice(1).split('/')) {
    if (step === '') return invalid(name, 'free of doubled and trailing slashes', path);
    if (step === '.' || step === '..') return invalid(name, 'free of the names "." and ".."', path);
    if (step.length > MAX_NAME_LENGTH)
      return tooLong(`${name} ${show(path)} has a name of`, step.length, MAX_NAME_LENGTH);
  }
  return undefined;
}

function tooLong(subject: string, length: number, limit: number): CoveyError {
  return new CoveyError('TOO_LARGE', `${subject} ${length} characters; the limit is ${limit}.`);
}
