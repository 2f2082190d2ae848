import type { Abortable } from './adapters.js';
import { checkCallOptions, checkMethods, checkText, invalid } from './arguments.js';
import { hasCode } from './errors.js';
import { MAX_PATH_LENGTH } from './paths.js';
import type { FileInfo, Origin } from './storage.js';

const ANSWERS = ['FORBIDDEN', 'NOT_FOUND', 'CONFLICT'] as const;
const CHANGE_OPTIONS = ['signal', 'ifVersion'];

export function checkOrigin(name: string, value: Origin | undefined): Origin {
  const origin = checkMethods(name, value, ['list', 'stat', 'read']);
  checkText(`${name}.id`, origin.id, MAX_PATH_LENGTH);
  return origin;
}

/** The code with which an origin answered. Undefined for any other failure, which means that it is unreachable. */
export function answerOf(error: unknown): (typeof ANSWERS)[number] | undefined {
  return ANSWERS.find((code) => hasCode(error, code));
}

/** Checks the arguments of `WritableOrigin.write` that follow the path. */
export function checkWrite(data: Uint8Array, options: Abortable & { ifVersion: string | null }): void {
  checkCallOptions('write', options, CHANGE_OPTIONS);
  if (!(data instanceof Uint8Array)) throw invalid('data', 'a Uint8Array', data);
  if (options?.ifVersion === null || typeof options?.ifVersion === 'string') return;
  throw invalid('ifVersion', 'a version, or null to create the file', options?.ifVersion);
}

/** Adds `leftOut` to a listing, if there is anything to tell. */
export function withLeftOut(infos: FileInfo[], leftOut: readonly string[]): Awaited<ReturnType<Origin['list']>> {
  // Not enumerable, so that the listing still compares equal to a plain array.
  return leftOut.length === 0 ? infos : Object.defineProperty(infos, 'leftOut', { value: leftOut });
}

/** Checks the options of `WritableOrigin.remove`. */
export function checkRemove(options: Abortable & { ifVersion: string }): void {
  checkCallOptions('remove', options, CHANGE_OPTIONS);
  if (typeof options?.ifVersion !== 'string') throw invalid('ifVersion', 'a version', options?.ifVersion);
}
