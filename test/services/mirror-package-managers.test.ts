// Real apt, pip and npm behind two edges. Each has private state and settings, and knows no address but an edge's.
import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, statSync, utimesSync } from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { createDirectoryServer, createEdge, memoryNetwork } from 'covey-cache';
import { httpOrigin, serveHttp } from 'covey-cache/http';
import { afterAll, describe, expect, test } from 'vitest';
import { startNginx } from '../support/file-servers.js';
import { lasting, webServer } from '../support/loopback.js';
import { publishApt, publishNpm, publishPypi, put } from '../support/repositories.js';
import { scratchFolder } from '../support/scratch.js';
import { readAll } from '../support/trees.js';
import { authority } from './certificates.js';

const certificates = authority();
const { ca, ...identity } = certificates.issue('mirror');
const CA_FILE = certificates.pathOf('ca.pem');
afterAll(() => certificates.remove());

/** Nothing of the user's environment reaches the client: no proxy, no registry and no home. */
function run(home, program, args, env = {}) {
  const PATH = `${dirname(process.execPath)}:/usr/bin:/bin`;
  return promisify(execFile)(program, args, { cwd: home, env: { PATH, HOME: home, LC_ALL: 'C.UTF-8', ...env } });
}

/** nginx in front of `root`, and two edges that mirror it at /repo. No poll comes while a test runs. */
async function mirror(root, { listings, scheme }) {
  const nginx = await startNginx(root);
  lasting({ close: nginx.stop });
  const originUrl = `http://${nginx.host}:${nginx.port}/html/repo/`;
  const network = memoryNetwork();
  // An origin for each node, since nodes on different machines share none of what an origin remembers.
  const node = (id) => ({ transport: network.transport(id), mounts: { '/repo': httpOrigin(originUrl, { listings }) } });
  lasting(createDirectoryServer({ ...node('directory'), pollMs: 3_600_000 }));
  const edges = ['a', 'b'].map((id) => lasting(createEdge({ ...node(id), directories: ['directory'] })));
  const fronts = await Promise.all(edges.map((edge) => serveHttp(edge, scheme === 'https' ? { tls: identity } : {})));
  const isSettled = (edge) =>
    edge.edges().length === 2 && edge.status().ready && edge.status().mounts[0].state === 'ok';
  await expect.poll(() => edges.every(isSettled), { timeout: 60_000 }).toBe(true);
  return { edges, urls: fronts.map((front) => `${lasting(front).url}repo/`) };
}

function expectSecondEdgeToUseFirst({ edges }) {
  expect(edges[0].status().originFetches).toBeGreaterThan(0);
  expect(edges[1].status()).toMatchObject({ originFetches: 0, files: edges[0].status().files });
}

function aptClient(url, layout) {
  const home = scratchFolder();
  for (const folder of ['etc/apt/apt.conf.d', 'etc/apt/preferences.d', 'var/lib/apt/lists', 'var/cache/apt/archives']) {
    mkdirSync(join(home, folder), { recursive: true });
  }
  put(home, 'status', '');
  put(home, 'etc/apt/sources.list', `deb [trusted=yes] ${url} ${layout === 'flat' ? './' : 'stable main'}\n`);
  const settings = {
    Dir: `${home}/`,
    'Dir::State::status': join(home, 'status'),
    'APT::Sandbox::User': userInfo().username,
    'Acquire::https::CaInfo': CA_FILE,
    'Acquire::Languages': 'none',
    'Acquire::Retries': 0,
  };
  put(
    home,
    'apt.conf',
    Object.entries(settings)
      .map(([name, value]) => `${name} "${value}";\n`)
      .join(''),
  );
  const apt = (...args) => run(home, 'apt-get', args, { APT_CONFIG: join(home, 'apt.conf') });
  return {
    update: () => apt('update', '--error-on=any'),
    async download(version) {
      await apt('download', `demo=${version}`);
      return readFileSync(join(home, `demo_${version}_all.deb`));
    },
  };
}

/** nginx tells time in seconds, so what is about to be replaced is made older. */
function backdate(folder) {
  const time = new Date(Date.now() - 3_600_000);
  for (const name of readdirSync(folder, { recursive: true })) {
    if (statSync(join(folder, name)).isFile()) utimesSync(join(folder, name), time, time);
  }
}

describe.each([
  { listings: true, scheme: 'http' },
  { listings: true, scheme: 'https' },
  { listings: false, scheme: 'http' },
  { listings: false, scheme: 'https' },
])('over $scheme, with listings $listings', (setup) => {
  test.each(['flat', 'dists'] as const)('apt uses a %s repository, also after a republish', async (layout) => {
    const root = scratchFolder();
    const repository = join(root, 'repo');
    const first = publishApt(repository, layout, '1.0');
    backdate(repository);
    const fleet = await mirror(root, setup);
    const clients = fleet.urls.map((url) => aptClient(url, layout));
    for (const client of clients) {
      await client.update();
      expect(await client.download('1.0')).toEqual(first);
    }
    expectSecondEdgeToUseFirst(fleet);

    // These edges hold the old Release and no Packages, as after a client that was up to date.
    const others = await mirror(root, setup);
    const release = layout === 'flat' ? '/repo/Release' : '/repo/dists/stable/Release';
    for (const edge of others.edges) await readAll(edge, release);
    const second = publishApt(repository, layout, '2.0');
    for (const url of others.urls) {
      const client = aptClient(url, layout);
      await client.update().catch(() => client.update());
      expect(await client.download('2.0')).toEqual(second);
    }

    // The first edges hold the whole old state, which is sound, until one of them is told to refresh.
    await clients[1].update();
    await fleet.edges[0].refresh('/repo');
    await clients[1].update();
    expect(await clients[1].download('2.0')).toEqual(second);
  });

  test('pip passes over a yanked release', async () => {
    const root = scratchFolder();
    publishPypi(join(root, 'repo'));
    const fleet = await mirror(root, setup);
    for (const url of fleet.urls) {
      const home = scratchFolder();
      const flags = [
        '--disable-pip-version-check',
        '--no-cache-dir',
        '--no-compile',
        '--retries=0',
        `--cert=${CA_FILE}`,
      ];
      const args = ['-m', 'pip', 'install', ...flags, `--index-url=${url}simple/`, '--target=site', 'demo'];
      await run(home, '/usr/bin/python3', args, { PIP_CONFIG_FILE: '/dev/null' });
      expect(readFileSync(join(home, 'site/demo.py'), 'utf8')).toBe('VERSION = "1.0"\n');
    }
    expectSecondEdgeToUseFirst(fleet);
  });

  test('npm installs a scoped package', async () => {
    const root = scratchFolder();
    // npm replaces only the host of a tarball's URL, so the path there is the one that the edges have.
    const upstream = await webServer((_, response) => response.writeHead(500).end());
    publishNpm(join(root, 'repo'), `${upstream}repo/`);
    const fleet = await mirror(root, setup);
    for (const url of fleet.urls) {
      const home = scratchFolder();
      put(home, 'package.json', '{}');
      const quiet = ['--no-audit', '--no-fund', '--no-update-notifier', '--ignore-scripts', '--fetch-retries=0'];
      const own = [`--userconfig=${home}/user`, `--globalconfig=${home}/global`, `--cache=${home}/cache`];
      const source = [`--registry=${url}`, '--replace-registry-host=always', `--cafile=${CA_FILE}`];
      await run(home, 'npm', ['install', ...quiet, ...own, ...source, '@acme/demo']);
      expect(readFileSync(join(home, 'node_modules/@acme/demo/index.js'), 'utf8')).toBe('module.exports = 42;\n');
    }
    expectSecondEdgeToUseFirst(fleet);
  });
});
