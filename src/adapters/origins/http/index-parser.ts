import { Parser } from 'htmlparser2';
import { namesBelow, resolveLink } from '../../shared/url-paths.js';

export interface IndexEntry {
  readonly name: string;
  readonly kind: 'file' | 'directory';
  /** What the index says of its time and size. Undefined if it gives no time. */
  readonly row: string | undefined;
}

/** Reads the index of the directory `page`. Undefined if the text is something else, such as a maintenance notice. */
export function parseIndex(text: string, page: URL): IndexEntry[] | undefined {
  return text.trimStart().startsWith('[') ? parseJson(text) : parseHtml(text, page);
}

function parseJson(text: string): IndexEntry[] | undefined {
  let items: ({ name?: unknown; type?: unknown; mtime?: unknown; size?: unknown } | null)[];
  try {
    items = JSON.parse(text);
  } catch {
    return undefined;
  }
  const entries: IndexEntry[] = [];
  for (const item of items) {
    if (typeof item?.name !== 'string' || typeof item.type !== 'string') return undefined;
    const row = typeof item.mtime === 'string' ? `${item.mtime} ${item.size}` : undefined;
    if (item.type === 'file' || item.type === 'directory') entries.push({ name: item.name, kind: item.type, row });
  }
  return entries;
}

/** Names come from links, because servers shorten their text. A link's row is the text between it and the next. */
function parseHtml(text: string, page: URL): IndexEntry[] | undefined {
  const links: { href: string; after: string }[] = [];
  let inLink = false;
  const parser = new Parser({
    onopentag(tag, { href }) {
      if (tag !== 'a' || href === undefined) return;
      links.push({ href, after: '' });
      inLink = true;
    },
    onclosetag(tag) {
      if (tag === 'a') inLink = false;
    },
    ontext(words) {
      const link = links.at(-1);
      if (link && !inLink) link.after += words;
    },
  });
  parser.end(text);

  const titled = /<(title|h1)\b[^<>]*>\s*(Index of|Directory listing)/i.test(text);
  if (!titled && !links.some(({ href }) => href === '../') && !text.includes('>Parent Directory<')) return undefined;
  // Without a content length, a page that was cut short looks complete. Only its missing end tag shows it.
  if (/<html\b/i.test(text) && !/<\/(html|body)>/i.test(text)) return undefined;

  const entries = new Map<string, IndexEntry>();
  for (const { href, after } of links) {
    const url = resolveLink(href, page);
    const [name, deeper] = (url?.origin === page.origin && !url.search && namesBelow(page, url)) || [];
    if (name === undefined || deeper !== undefined) continue;
    const row = /\d\d:\d\d/.test(after) ? after.replace(/\s+/g, ' ').trim().slice(0, 100) : undefined;
    entries.set(name, { name, kind: url?.pathname.endsWith('/') ? 'directory' : 'file', row });
  }
  return [...entries.values()];
}
