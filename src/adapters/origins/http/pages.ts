// Tells a file from the login, maintenance or error page that a server sends in its place.
import { joinPath, nameOf, parentOf } from '../../../core/paths.js';
import type { Reply } from './client.js';
import { codingsOf, decoded } from './content-coding.js';
import { directivesOf } from './freshness.js';

export const OWN_PAGE = 'index.html';
/** Asked for to learn whether a server answers every name with the same page. */
export const ABSENT_NAME = 'covey-no-such-file';

const ARCHIVE = /\.(deb|udeb|rpm|apk|whl|jar|war|gem|crate|nupkg|zip|tar|t?gz|bz2|xz|zst|lz4|7z|iso|img|exe|msi|dmg)$/i;
const DATA = /\.(json|txt|xml|ya?ml|toml|pom|dsc|metadata|asc|sig|gpg|md5|sha\d*|db|bin|pdf)$/i;
const PACKAGE_INDEX = /\/((In)?Release|Packages|Sources|SHA\d+SUMS|by-hash\/\w+\/\w+)$/;
const MARKUP = /^\s*(<!--|<!doctype html|<(html|head|body|title|meta|h1|div|center|p)[\s>])/i;
export const EXAMINED_BYTES = 256;
const PAGE = /(\.x?html?|\/)$/i;

/** Whether a successful reply to a request for `asked` is some other page. `hadValidator`: the file used to have one. */
export function isOtherPage(asked: URL, reply: Reply, hadValidator: boolean): boolean {
  const { headers, redirect } = reply;
  const type = headers['content-type']?.toLowerCase() ?? '';
  const isHtml = isLabelledHtml(reply);
  const isArchive = ARCHIVE.test(asked.pathname);
  const isMadeUp = !(headers.etag ?? headers['last-modified']) || directivesOf(headers).has('no-store');
  if (!isRenamed(asked, reply)) {
    if (!isHtml || PAGE.test(asked.pathname)) return false;
    return isArchive ? isMadeUp || redirect !== undefined : isMadeUp && (hadValidator || redirect !== undefined);
  }
  if (isHtml) return redirect === 'temporary' || !PAGE.test(asked.pathname);
  // Object stores name a file by its hash, so a new name alone proves nothing.
  if (ARCHIVE.test(reply.url.pathname)) return false;
  const isText = /^(text\/|application\/(\w+\+)?json)/.test(type);
  return (isText && isArchive) || ((isText || type === '') && isMadeUp && redirect === 'temporary');
}

export function isLabelledHtml({ headers }: Reply): boolean {
  return /^(text\/html|application\/xhtml)/i.test(headers['content-type'] ?? '');
}

/** Whether the name is that of an archive, a data file or a package index, none of which starts as a page does. */
export function cannotBePage({ pathname }: URL): boolean {
  return [ARCHIVE, DATA, PACKAGE_INDEX].some((names) => names.test(pathname));
}

/**
 * A path that cannot exist, and that a notice in the place of `path` would be given for too. Undefined if `path` is not
 * worth that request: a page is checked only when it would replace a known one, or a walk would ask twice for each.
 */
export function absentPathFor(path: string, isKnown: boolean): string | undefined {
  if (PAGE.test(path) && !isKnown) return undefined;
  const folder = parentOf(path);
  if (nameOf(path) !== OWN_PAGE) return joinPath(folder, ABSENT_NAME);
  // A single-page application gives its index.html for every name in its folder, so only a name outside tells anything.
  return folder === '/' ? undefined : joinPath(parentOf(folder), ABSENT_NAME);
}

/** Reads the first bytes of the body, and hangs up. */
export async function startsAsPage(reply: Reply): Promise<boolean> {
  let start = Buffer.alloc(0);
  try {
    for await (const chunk of decoded(reply.chunks(), codingsOf(reply.headers), 'the reply')) {
      start = Buffer.concat([start, chunk.subarray(0, EXAMINED_BYTES)]);
      if (start.length >= EXAMINED_BYTES) break;
    }
  } finally {
    reply.discard();
  }
  return MARKUP.test(start.toString());
}

/** Whether redirects have led to another name. "a.html", "a/" and "a/index.html" all count as "a". */
export function isRenamed(asked: URL, reply: Reply): boolean {
  return reply.redirect !== undefined && stemOf(asked) !== stemOf(reply.url);
}

function stemOf({ pathname }: URL): string {
  const path = pathname.replace(/(\/index)?\.html?$|\/$/i, '');
  const name = path.slice(path.lastIndexOf('/') + 1);
  return name.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}
