import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { createFileClient, createSiteServer } from 'covey-cache';
import { diskStore, tcpTransport } from 'covey-cache/node';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { readPages, typeScriptBlocks } from '../../scripts/doc-pages.js';
import { ROOT } from '../../scripts/package-layout.js';
import { seededRandom } from '../../src/core/hash.js';
import { compiled } from '../support/bundle.js';

const options = { leaseMs: 500, timeoutMs: 60_000 };

async function scratch() {
  const folder = await mkdtemp(join(tmpdir(), 'covey-sites-'));
  onTestFinished(() => rm(folder, { recursive: true, force: true }));
  return folder;
}

/** Starts a node on a port of its own. */
async function start(create, extra) {
  const transport = await tcpTransport();
  const node = create({ transport, ...options, ...extra });
  const stop = async () => {
    await node.close();
    await transport.close();
    await extra.store?.close();
  };
  return Object.assign(node, { id: transport.id, stop });
}

test('kill -9 of a client at random moments loses no committed file', async () => {
  const folder = await scratch();
  const server = await start(createSiteServer, { links: [] });
  onTestFinished(server.stop);
  const random = seededRandom(5);
  const committed = [];
  for (let round = 1; round <= 4; round++) {
    const args = [server.id, folder, `${round * 30_000}`, `${options.leaseMs}`];
    const child = spawn(process.execPath, [compiled('test/final-writer/writer-process.ts'), ...args], {
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    onTestFinished(() => void child.kill('SIGKILL'));
    const lines = createInterface({ input: child.stdout }).on('line', (n) => committed.splice(n % 3, 1, Number(n)));
    await expect.poll(() => committed.filter((n) => n >= round * 30_000).length, { timeout: 60_000 }).toBe(3);
    await setTimeout(50 * random());
    child.kill('SIGKILL');
    await Promise.all([once(lines, 'close'), once(child, 'exit')]);

    const successor = await start(createFileClient, { server: server.id, store: await diskStore(folder) });
    for (const [file, last] of committed.entries()) {
      const words = new Uint32Array((await successor.readFile(`/${file}`)).buffer);
      expect([last, last + 3]).toContain(words[0]);
      expect([words.length, new Set(words).size]).toEqual([20_000, 1]);
    }
    await successor.stop();
  }
});

test('a file that is damaged on disk is fetched again', async () => {
  const folder = await scratch();
  const server = await start(createSiteServer, { links: [] });
  const writer = await start(createFileClient, { server: server.id, store: await diskStore(folder) });
  const reader = await start(createFileClient, { server: server.id });
  const data = new Uint8Array(300_000).fill(7);
  await writer.writeFile('/f', data);
  await reader.readFile('/f');
  const blobs = join(folder, 'covey-store-v1/blobs');
  for (const name of await readdir(blobs)) {
    const blob = await readFile(join(blobs, name));
    if (blob.length > data.length) await writeFile(join(blobs, name), blob.fill(8, 200_000, 200_001));
  }
  const damaged = once(writer, 'damaged');
  expect(Buffer.compare(await writer.readFile('/f'), data)).toBe(0);
  expect(await damaged).toEqual([{ path: '/f' }]);
  for (const node of [server, writer, reader]) await node.stop();
});

test('the example has three sites edit the same documents', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/sites/main.ts']);
  const finals = stdout.split('\n').flatMap((line) => line.match(/ reads (.*)/)?.[1] ?? []);
  expect(finals).toHaveLength(3);
  expect(new Set(finals).size).toBe(1);
  expect(JSON.parse(finals[0]).sort()).toEqual(['Hiroshima was here', 'Lisbon was here', 'Vancouver was here']);
});

test("the manual's first example runs and exits as written", async () => {
  const [{ code }] = typeScriptBlocks(
    readPages(ROOT).find(({ path }) => path === join('docs', 'protocols', 'final-writer.md')),
  );
  const cwd = await scratch();
  const outfile = join(cwd, 'example.mjs');
  const banner = { js: "import { createRequire as R } from 'node:module'; const require = R(import.meta.url);" };
  const stdin = { contents: code, loader: 'ts', resolveDir: ROOT };
  await build({
    stdin,
    outfile,
    banner,
    bundle: true,
    platform: 'node',
    format: 'esm',
    target: 'node20',
    tsconfig: join(ROOT, 'tsconfig.json'),
  });
  const { stdout, stderr } = await promisify(execFile)(process.execPath, [outfile], { cwd, timeout: 50_000 });
  expect([stdout, stderr]).toEqual(['/docs/plan.txt has changed\ncommitted\n', '']);
});
