import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { ftpOrigin } from 'covey-cache/ftp';
import { expect, onTestFinished, test, vi } from 'vitest';
import { run } from '../../../src/cli/mirror/index.js';
import { compiled } from '../../support/bundle.js';
import { webServer } from '../../support/loopback.js';
import { startMirror, startProgram } from '../../support/mirror-program.js';
import { scratchFolder } from '../../support/scratch.js';
import { digest, noise, readAll, writeTree } from '../../support/trees.js';

const text = async (url) => (await fetch(url)).text();
const json = async (url) => (await fetch(url)).json();

test('two processes share a file, report it, stop cleanly, and one serves on alone after a restart', async () => {
  const mounts = { '/pub': { folder: writeTree(scratchFolder(), { '/a\nforged line': 'one' }) } };
  const common = { mounts, leaseMs: 1000, http: { port: 0 }, log: { statusMs: 100 } };
  const hub = startMirror({ ...common, directory: {}, edge: { url: 'http://hub.example/' } });
  const directories = [await hub.address('transport')];
  const config = { ...common, store: scratchFolder(), edge: { directories } };
  const outer = startMirror(config);
  const [near, far] = [await hub.address('http'), await outer.address('http')];
  await expect.poll(() => json(`${far}?edges`), { timeout: 20_000 }).toHaveLength(2);
  expect(await json(`${far}?edges`)).toContainEqual(expect.objectContaining({ url: 'http://hub.example/' }));

  for (const url of [near, far]) expect(await text(`${url}pub/a%0Aforged%20line`)).toBe('one');
  await outer.printed(/Z fetched "\/pub\/a\\nforged line" 3 from 127\.0\.0\.1:\d+\n/);
  await outer.printed(/Z http 127\.0\.0\.1 - GET "\/pub\/a%0Aforged%20line" 200 3\n/);
  await outer.printed(/Z status edge .*originFetches=0 .*peerFetches=1 /);
  expect(await hub.stop('SIGINT')).toBe(0);
  expect(await outer.stop('SIGTERM')).toBe(0);
  for (const { output } of [hub, outer]) expect(output()).toMatch(/^(\d{4}-\S+Z (?!error).*\n)+$(?<=mirror stopped\n)/);

  const again = await startMirror(config).address('http');
  const response = await fetch(`${again}pub/a%0Aforged%20line`);
  expect([await response.text(), response.headers.get('covey-stale')]).toEqual(['one', 'true']);
  expect(await json(`${again}?status`)).toMatchObject({ hits: 1, originFetches: 0, stale: true });
});

test('a full disk, and a file larger than the cache, cost clients nothing and leave no partial file', async () => {
  const files = { '/over-disk': noise(3_000_000), '/over-cache': noise(9_000_000) };
  const store = scratchFolder();
  const mounts = { '/': { folder: writeTree(scratchFolder(), files) } };
  const config = { mounts, store, directory: {}, edge: { maxBytes: '5 MB' }, ftp: { port: 0 } };
  const mirror = startMirror(config, { maxFileBlocks: 1000 });
  const client = ftpOrigin(await mirror.address('ftp'));
  for (const [path, data] of Object.entries(files)) expect(digest(await readAll(client, path))).toBe(digest(data));
  await mirror.printed(/Z warning .*over-disk/);
  expect(await mirror.stop()).toBe(0);
  expect(mirror.output()).toMatch(/status edge .*files=0 bytes=0 /);
  expect(readdirSync(`${store}/edge/covey-store-v1/incoming`)).toEqual([]);
});

test('a port that is taken ends the command, with the place of the setting', async () => {
  const port = Number(new URL(await webServer(() => {})).port);
  const mirror = startMirror({ http: { port }, mounts: { '/': { folder: '.' } }, directory: {}, edge: {} });
  expect(await mirror.exitCode).toBe(1);
  expect(mirror.output()).toContain(`mirror.json:2:11: cannot listen on 127.0.0.1:${port}`);
});

test('a directory server that cannot be reached is logged, and not again at each attempt', async () => {
  let attempts = 0;
  const server = createServer((socket) => {
    attempts++;
    socket.once('data', () => socket.resetAndDestroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const edge = { directories: [`127.0.0.1:${server.address().port}`] };
  const mirror = startMirror({ mounts: { '/': { folder: '.' } }, leaseMs: 200, edge });
  await expect.poll(() => attempts, { timeout: 20_000 }).toBeGreaterThan(4);
  expect(mirror.output().match(/Z warning .*hung up during the handshake/g)).toHaveLength(1);
  await mirror.printed(/Z warning no directory server is in reach/);
});

test('--check describes the example config, and bad flags are named', async () => {
  const printed = vi.spyOn(console, 'log').mockImplementation(() => {});
  onTestFinished(() => printed.mockRestore());
  expect(await run(['--config', 'examples/mirror/mirror.jsonc', '--check'])).toBe(0);
  expect(printed.mock.calls[0][0]).toContain('http on 127.0.0.1 port 8080, for 127.0.0.0/8, with no login');
  await expect(run([])).rejects.toThrow('mirror needs --config FILE');
  await expect(run(['--conf'])).rejects.toThrow("Unknown option '--conf'");
  await expect(run(['--config', 'none.json'])).rejects.toThrow('cannot read none.json');
});

test('the example brings up three edges, and only one of them troubles the origin', async () => {
  const example = startProgram([compiled('examples/mirror/fleet.ts'), writeTree(scratchFolder(), { '/f': 'one' })]);
  await example.printed(/Ctrl-C/);
  for (const edge of [1, 2, 3]) {
    expect(await text(`${await example.printed(new RegExp(`edge ${edge}  (\\S+)`))}f`)).toBe('one');
    await example.printed(new RegExp(`edge ${edge} got /pub/f`));
  }
  expect(await example.stop('SIGINT')).toBe(0);
  expect(example.output().match(/from the origin/g)).toHaveLength(1);
});
