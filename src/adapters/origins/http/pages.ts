// Tells a file from the login, maintenance or error page that a server sends in its place.
import type { Reply } from './client.js';
import { directivesOf } from './freshness.js';

const ARCHIVE = /\.(deb|udeb|rpm|apk|whl|jar|war|gem|crate|nupkg|zip|tar|t?gz|bz2|xz|zst|lz4|7z|iso|img|exe|msi|dmg)$/i;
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

/** Whether redirects have led to another name. "a.html", "a/" and "a/index.html" all count as "a". */
export function isRenamed(asked: URL, reply: Reply): boolean {
  return reply.redirect !== undefined && stemOf(asked) !== stemOf(reply.url);
}

function stemOf({ pathname }: URL): string {
  const path = pathname.replace(/(\/index)?\.html?$|\/$/i, '');
  const name = path.slice(path.lastIndexOf('/') + 1);
  return name.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}
