import { nameOf } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { encodeName } from '../../shared/url-paths.js';
import { dateOf } from '../sending.js';

const STYLE = `:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere }
table { width: 100%; border-collapse: collapse }
th, td { padding: .3rem .5rem; text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
th { border-bottom: 1px solid #888 }
tr > :first-child { width: 100%; text-align: left; white-space: pre-wrap; overflow-wrap: anywhere }
tbody tr:hover { background: #8882 }
a { text-decoration: none }
a:hover { text-decoration: underline }
p { padding: .5rem .75rem; border-left: 4px solid #d90; background: #d902 }
@media (max-width: 30rem) { tr > :nth-child(2) { display: none } }`;

const UNITS = ['KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

/** A directory's HTML index. It links only to children and ancestors, so a recursive download fetches just the tree. */
export function* indexPage(path: string, infos: readonly FileInfo[], stale: boolean): Generator<string> {
  yield `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Index of ${escaped(path === '/' ? path : `${path}/`)}</title>
<style>${STYLE}</style>
<h1>Index of ${breadcrumbs(path)}</h1>
${stale ? '<p role="status">This mirror cannot reach its directory server, so this listing may be old.</p>' : ''}
<table>
<thead><tr><th>Name</th><th>Modified (UTC)</th><th>Size</th></tr></thead>
<tbody>
`;
  if (path !== '/') yield '<tr><td><a href="../">../</a></td><td></td><td></td></tr>\n';
  for (const info of infos) {
    const name = nameOf(info.path);
    const slash = info.kind === 'directory' ? '/' : '';
    const link = `<a href="${encodeName(name)}${slash}">${escaped(name)}${slash}</a>`;
    const time = info.modifiedAt > 0 ? dateOf(info).toISOString().slice(0, 16).replace('T', ' ') : '';
    yield `<tr><td>${link}</td> <td>${time}</td> <td>${slash ? '' : readableSize(info.size)}</td></tr>\n`;
  }
  if (infos.length === 0) yield '<tr><td colspan="3">This directory is empty.</td></tr>\n';
  yield '</tbody>\n</table>\n</html>\n';
}

/** The format of nginx's JSON index, with each file's `version` added. */
export function* jsonIndex(infos: readonly FileInfo[]): Generator<string> {
  yield '[';
  for (const [index, info] of infos.entries()) {
    const common = { name: nameOf(info.path), type: info.kind, mtime: dateOf(info).toUTCString() };
    const entry = info.kind === 'file' ? { ...common, size: info.size, version: info.version } : common;
    yield `${index === 0 ? '' : ','}\n${JSON.stringify(entry)}`;
  }
  yield '\n]\n';
}

function breadcrumbs(path: string): string {
  const names = path === '/' ? [''] : path.split('/');
  const crumbs = names.map((name, depth) => {
    const up = '../'.repeat(names.length - 1 - depth);
    return up === '' ? `${escaped(name)}/` : `<a href="${up}">${escaped(name)}/</a>`;
  });
  return crumbs.join('');
}

export function readableSize(bytes: number): string {
  const power = Math.min(UNITS.length, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${UNITS[power - 1]}`;
}

/** Escapes text for HTML. Control characters, including bidirectional ones, become U+FFFD. */
export function escaped(text: string): string {
  return text.replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`).replace(/[\p{Cc}\p{Bidi_Control}]/gu, '\uFFFD');
}
