import { Parser } from 'htmlparser2';
import { namesBelow, resolveLink } from '../../shared/url-paths.js';

export interface IndexEntry {
  readonly name: string;
  readonly kind: 'file' | 'directory';
  /** What the index says of its time and size. Undefined if it gives no time. */
  readonly row: string | undefined;
}

interface Link {
  readonly href: string;
  after: string;
}

/** Caddy writes an empty directory as `null`. */
const JSON_INDEX = /^\s*(\[|null\s*$)/;
const INDEX_TITLE = /<(title|h1)\b[^<>]*>\s*(Index of|Directory listing)/i;

/** Reads the index of the directory `page`. Undefined if the text is something else, such as a maintenance notice. */
export function parseIndex(text: string, page: URL): IndexEntry[] | undefined {
  return JSON_INDEX.test(text) ? parseJson(text) : parseHtml(text, page);
}

/** Whether an index says that it is one. Any page may link to its parent. */
export function isGeneratedIndex(text: string): boolean {
  return JSON_INDEX.test(text) || INDEX_TITLE.test(text);
}

/** What the links of any page show of its directory. A link to something further down shows a subdirectory. */
export function linkedEntries(text: string, page: URL): IndexEntry[] {
  const directory = new URL('.', page);
  const entries = new Map<string, IndexEntry>();
  for (const { href } of linksOf(text)) {
    const url = resolveLink(href, page);
    const [name, deeper] = (url?.origin === page.origin && namesBelow(directory, url)) || [];
    if (name === undefined) continue;
    const kind = deeper !== undefined || url?.pathname.endsWith('/') ? 'directory' : 'file';
    entries.set(name, { name, kind, row: undefined });
  }
  return [...entries.values()];
}

/** nginx gives each item a `type` and an `mtime`. Caddy gives `is_dir` and `mod_time`, and ends a directory in a slash. */
function parseJson(text: string): IndexEntry[] | undefined {
  let items: (Record<string, unknown> | null)[];
  try {
    items = JSON.parse(text) ?? [];
  } catch {
    return undefined;
  }
  const entries: IndexEntry[] = [];
  for (const item of items) {
    const kind = typeof item?.is_dir === 'boolean' ? (item.is_dir ? 'directory' : 'file') : item?.type;
    if (typeof item?.name !== 'string' || typeof kind !== 'string') return undefined;
    const time = item.mtime ?? item.mod_time;
    const row = typeof time === 'string' ? `${time} ${item.size}` : undefined;
    if (kind === 'file' || kind === 'directory') entries.push({ name: item.name.replace(/\/$/, ''), kind, row });
  }
  return entries;
}

/** Names come from links, because servers shorten their text. A link's row is the text between it and the next. */
function linksOf(text: string): Link[] {
  const links: Link[] = [];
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
  return links;
}

function parseHtml(text: string, page: URL): IndexEntry[] | undefined {
  const links = linksOf(text);
  const titled = INDEX_TITLE.test(text);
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
