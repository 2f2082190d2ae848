import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { startNginx } from '../../test/support/file-servers.js';
import { median } from '../table.js';
import { download, Site } from './site.js';

export const ROUTES = {
  stored: 'From the origin, into the store',
  uncached: 'From the origin, larger than the cache',
  relayed: 'From the origin, then on to a second edge in the same process',
} as const;

/** Each route gets a new process, so that none profits from memory that another has already claimed. */
export async function addedMemoryBytes(route: keyof typeof ROUTES, size: number): Promise<number> {
  const child = fileURLToPath(new URL('memory-child.ts', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, ['--import', 'tsx', child, route, `${size}`]);
  return Number(stdout);
}

/** Median bytes a second. The two take turns, after two rounds that fill the edge and warm both up. */
export async function servingRates(size: number, rounds: number): Promise<{ nginx: number; edge: number }> {
  await using site = await Site.create();
  await writeFile(join(site.root, 'file'), randomBytes(size));
  await using nginx = await startNginx(site.root);
  const { edge, url } = await site.addEdge(2 * size);
  const rates = { nginx: [] as number[], edge: [] as number[] };
  for (let round = 0; round < rounds + 2; round++) {
    rates.nginx.push(size / (await download(new URL(`http://${nginx.host}:${nginx.port}/html/file`), size)));
    rates.edge.push(size / (await download(new URL('file', url), size)));
  }
  if (edge.status().originBytes !== size) throw new Error('The edge did not serve the file from its store.');
  return { nginx: median(rates.nginx.slice(2)), edge: median(rates.edge.slice(2)) };
}
