import { checkText, invalid } from '../../core/arguments.js';
import { detached } from '../../core/encoding/strings.js';
import { CoveyError } from '../../core/errors.js';
import { MAX_BATCH_KEYS, MAX_KEY_LENGTH, MAX_TAG_LENGTH, MAX_TAGS } from '../limits.js';
import { LOCK_PREFIX, RESERVED } from '../machine/key-names.js';

export function checkKey(key: unknown): string {
  return checkUnreserved('key', key, MAX_KEY_LENGTH);
}

export function checkTag(tag: unknown): string {
  return checkUnreserved('tag', tag, MAX_TAG_LENGTH);
}

/** Returns a copy, since the caller may go on to change its array. */
export function checkTags(tags: unknown): string[] | undefined {
  return tags === undefined ? undefined : checkList('tags', tags, MAX_TAGS).map(checkTag);
}

export function checkKeys(name: string, keys: unknown): string[] {
  return checkList(name, keys, MAX_BATCH_KEYS).map(checkKey);
}

/** What the keys of a namespace start with, which is also the tag that they all have. Lengths keep names apart. */
export function prefixOf(parentPrefix: string, name: unknown): string {
  const checked = detached(checkText('the name of a namespace', name, MAX_TAG_LENGTH));
  return `${parentPrefix.slice(0, -1) || RESERVED}${checked.length}:${checked}/`;
}

/** Whether a key or tag is one of the cache's own making. */
export function isReserved(text: string): boolean {
  return text.startsWith(RESERVED);
}

export function lockKey(prefix: string, name: unknown): string {
  return LOCK_PREFIX + prefix + checkKey(name);
}

/** A key as people should see it: `users/7` for the key `7` of the namespace `users`. */
export function displayKey(names: readonly string[], key: string): string {
  return names.length === 0 ? key : `${names.join('/')}/${key}`;
}

function checkUnreserved(name: string, value: unknown, maxLength: number): string {
  const text = checkText(name, value, maxLength);
  if (isReserved(text)) throw invalid(name, 'text that does not start with U+FDD0', text);
  return detached(text);
}

function checkList(name: string, items: unknown, maxLength: number): unknown[] {
  if (!Array.isArray(items)) throw invalid(name, 'an array', items);
  if (items.length <= maxLength) return Array.from(items);
  throw new CoveyError('TOO_LARGE', `${name} has ${items.length} items; the limit is ${maxLength}.`);
}
