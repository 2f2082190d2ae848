// Three sites as three processes on this machine, 60 ms apart. Run it with: npx tsx examples/sites/main.ts
import { type ChildProcess, fork } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const folder = await mkdtemp(join(tmpdir(), 'covey-sites-'));
const sites = ['Hiroshima', 'Vancouver', 'Lisbon'].map((city) =>
  fork(new URL('site.ts', import.meta.url), [city, join(folder, city)]),
);
const exits = Promise.all(sites.map(exitOf));

function exitOf(site: ChildProcess): Promise<void> {
  return new Promise((resolve, reject) => {
    site.once('exit', (code) => (code === 0 ? resolve() : reject(new Error(`A site exited with ${code}.`))));
  });
}

/** The next message from each site. */
async function hearAll(): Promise<unknown[]> {
  return Promise.race([exits, Promise.all(sites.map((site) => new Promise((heard) => site.once('message', heard))))]);
}

try {
  const [hiroshima, vancouver, lisbon] = await hearAll();
  const links = [
    [hiroshima, vancouver, 60],
    [vancouver, lisbon, 60],
    [hiroshima, lisbon, 120],
  ];
  for (const site of sites) site.send(links);
  await hearAll();
  for (const site of sites) site.send('stop');
  await exits;
} finally {
  for (const site of sites) site.kill();
  await rm(folder, { recursive: true, force: true });
}
