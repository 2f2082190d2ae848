import { checkMethods, checkText } from './arguments.js';
import { hasCode } from './errors.js';
import { MAX_PATH_LENGTH } from './paths.js';
import type { Origin } from './storage.js';

const ANSWERS = ['FORBIDDEN', 'NOT_FOUND', 'CONFLICT'] as const;

export function checkOrigin(name: string, value: Origin | undefined): Origin {
  const origin = checkMethods(name, value, ['list', 'stat', 'read']);
  checkText(`${name}.id`, origin.id, MAX_PATH_LENGTH);
  return origin;
}

/** The code with which an origin answered. Undefined for any other failure, which means that it is out of reach. */
export function answerOf(error: unknown): (typeof ANSWERS)[number] | undefined {
  return ANSWERS.find((code) => hasCode(error, code));
}
