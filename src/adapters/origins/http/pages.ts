// Tells a file from the login, maintenance or error page that a server sends in its place.
import type { Reply } from './client.js';
import { codingsOf, decoded } from './content-coding.js';
import { directivesOf } from './freshness.js';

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
  const isHtml = /^(text\/html|application\/xhtml)/.test(type);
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

/**
 * Whether a reply is labelled as HTML although its name is that of no page. A notice that the server reads from its disk
 * has validators like any file, and some servers label every file as HTML, so only the content tells the two apart.
 */
export function mayBeNotice({ pathname }: URL, { headers }: Reply): boolean {
  const isHtml = /^text\/html/i.test(headers['content-type'] ?? '');
  return isHtml && [ARCHIVE, DATA, PACKAGE_INDEX].some((names) => names.test(pathname));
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
