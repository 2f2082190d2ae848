import type { EdgeStatus, MountStatus } from '../../../demand-delivery/machine/status.js';
import { encodeName } from '../../shared/url-paths.js';
import { escaped, readableSize } from './index-page.js';

const STYLE = `:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem } h2 { font-size: 1.1rem; margin-top: 2rem }
table { width: 100%; border-collapse: collapse }
th, td { padding: .4rem .5rem; text-align: left; vertical-align: top; border-bottom: 1px solid #8884 }
td:first-child { overflow-wrap: break-word; max-width: 12rem } td:last-child, dd { overflow-wrap: anywhere }
samp { display: block; font-size: .85rem }
b { padding: .1rem .5rem; border-radius: .3rem; white-space: nowrap }
.ok { background: #2a53 } .walking { background: #38e3 } .degraded { background: #d904 } .unreachable { background: #e334 }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(10rem, 1fr)); gap: 1rem }
dt { opacity: .7 } dd { margin: 0; font-size: 1.15rem; font-variant-numeric: tabular-nums }
[role=status] { padding: .5rem .75rem; border-left: 4px solid #d90; background: #d902 }`;

/** An edge's status for a browser. It has no script, and whatever may come from an origin is escaped. */
export function statusPage(status: Partial<EdgeStatus>): string {
  const { mounts = [], ready, stale } = status;
  const count = (value = 0): string => value.toLocaleString('en');
  const figures = {
    'Directory server': status.directory ?? 'none in reach',
    'Entries in the tree': count(status.entries),
    'Files held': `${count(status.files)} (${readableSize(status.bytes ?? 0)})`,
    Evictions: count(status.evictions),
    'Reads in progress': count(status.users),
    'Hits and misses': `${count(status.hits)} and ${count(status.misses)}`,
    'From origins': `${count(status.originFetches)} (${readableSize(status.originBytes ?? 0)})`,
    'From other edges': `${count(status.peerFetches)} (${readableSize(status.peerBytes ?? 0)})`,
  };
  const notice =
    ready === false
      ? 'This edge has no tree yet.'
      : stale &&
        'No directory server is in reach, so the tree may be old and the states below are only this edge’s own.';
  const terms = Object.entries(figures).map(([name, value]) => `<div><dt>${name}</dt><dd>${escaped(value)}</dd></div>`);
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Mirror status</title>
<style>${STYLE}</style>
<h1>Mirror status</h1>
${notice ? `<p role="status">${notice}</p>` : ''}
<h2>Mounts</h2>
<table>
<thead><tr><th>Mount</th><th>State</th><th>Details</th></tr></thead>
<tbody>
${mounts.map(rowOf).join('\n')}
</tbody>
</table>
<h2>This edge</h2>
<dl>${terms.join('\n')}</dl>
<p><a href="./">Files</a> · <a href="?status&amp;format=json">This status as JSON</a> · <a href="?edges">Edges</a></p>
</html>
`;
}

function rowOf({ path, state, listings, failures, problem, progress }: MountStatus): string {
  const href = `.${path.split('/').map(encodeName).join('/').replace(/\/?$/, '/')}`;
  const details = [
    !listings && 'No listings: the origin is asked for each path.',
    progress &&
      `First walk: ${progress.listed} of the ${progress.listed + progress.waiting} directories found so far are listed.`,
    failures > 0 && (failures === 1 ? '1 failure:' : `${failures} failures, such as:`),
  ];
  const cells = [
    listings ? `<a href="${href}">${escaped(path)}</a>` : escaped(path),
    `<b class="${escaped(state)}">${escaped(state)}</b>`,
    escaped(details.filter(Boolean).join(' ')) + (problem === undefined ? '' : `<samp>${escaped(problem)}</samp>`),
  ];
  return `<tr>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`;
}
