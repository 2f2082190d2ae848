import { show } from '../../core/errors.js';

/**
 * All keys share one table. A root key stands there as it is, so that a hit need not build a string. Every other kind
 * starts with this noncharacter, which Unicode sets aside for a program's own use and a user's key may not start with.
 */
export const RESERVED = '\uFDD0';
/** What the key of a lock starts with. The rest is the key that its name would have. */
export const LOCK_PREFIX = `${RESERVED}lock `;

/** Quotes a key for an error, as its caller knows it: `users/7` for the key `7` of the namespace `users`. */
export function showKey(key: string): string {
  const full = key.startsWith(LOCK_PREFIX) ? key.slice(LOCK_PREFIX.length) : key;
  if (!full.startsWith(RESERVED)) return show(full);
  // Each namespace is written as its name's length, a colon and the name. A slash follows the last.
  let rest = full.slice(RESERVED.length);
  let path = '';
  for (let match = /^(\d+):/.exec(rest); match; match = /^(\d+):/.exec(rest)) {
    const end = match[0].length + Number(match[1]);
    path += `${rest.slice(match[0].length, end)}/`;
    rest = rest.slice(end);
  }
  return show(path + rest.slice(1));
}
