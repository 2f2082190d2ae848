import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';

const program = `
  import { createOfflineCache, indexedDbStore } from './index.ts';
  import { memoryOrigin } from './testing/memory-origin.ts';
  import { storeConformance } from './testing/store-conformance.ts';

  Object.assign(globalThis, { createOfflineCache, indexedDbStore, memoryOrigin, storeConformance });
`;

let server;
let browser;
let profile;

beforeAll(async () => {
  const source = fileURLToPath(new URL('../../src/', import.meta.url));
  const bundle = await build({
    stdin: { contents: program, resolveDir: source },
    alias: { '#sha256': `${source}core/sha256-portable.ts` },
    tsconfigRaw: {},
    platform: 'browser',
    bundle: true,
    write: false,
  });
  server = createServer((request, response) => {
    const isScript = request.url === '/program.js';
    response.setHeader('content-type', isScript ? 'text/javascript; charset=utf-8' : 'text/html');
    response.end(isScript ? bundle.outputFiles[0].text : '<script src="/program.js"></script>');
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  browser = await chromium.launch({ executablePath: '/usr/bin/chromium' });
  profile = await browser.newContext();
});

afterAll(async () => {
  await browser?.close();
  server?.close();
});

async function openTab() {
  const tab = await profile.newPage();
  await tab.goto(`http://127.0.0.1:${server.address().port}`);
  return tab;
}

test('indexedDbStore conforms in Chromium', async () => {
  const outcomes = await (await openTab()).evaluate(async () => {
    let stores = 0;
    const outcomes = [];
    for (const { name, run } of storeConformance(() => indexedDbStore(`conformance-${++stores}`))) {
      await run().then(
        () => outcomes.push('passed'),
        (error) => outcomes.push(`${name}: ${error.message}`),
      );
    }
    return outcomes;
  });
  expect(new Set(outcomes)).toEqual(new Set(['passed']));
  expect(outcomes.length).toBeGreaterThan(10);
});

test('a listing goes on past one page of keys, and stops where its prefix does', async () => {
  const count = await (await openTab()).evaluate(async () => {
    const store = await indexedDbStore('many');
    const keys = [...Array.from({ length: 1001 }, (_, n) => `a/${n}`), 'a', 'b'];
    await Promise.all(keys.map((key) => store.write(key, new Uint8Array(1))));
    return (await Array.fromAsync(store.list('a/'))).length;
  });
  expect(count).toBe(1001);
});

test('an offline cache keeps its changes over a reload, and sends them afterwards', async () => {
  const tab = await openTab();
  await tab.evaluate(async () => {
    const origin = memoryOrigin({ files: { '/plan': 'noon', '/old': 'x' } });
    const cache = createOfflineCache({ origin, store: await indexedDbStore('notes') });
    await cache.hoard('/');
    origin.reachable = false;
    await cache.writeFile('/plan', new TextEncoder().encode('one'));
    await cache.rename('/old', '/new');
  });
  await tab.reload();
  const after = await tab.evaluate(async () => {
    const origin = memoryOrigin({ files: { '/plan': 'noon', '/old': 'x' } });
    origin.reachable = false;
    const cache = createOfflineCache({ origin, store: await indexedDbStore('notes') });
    const offline = new TextDecoder().decode(await cache.readFile('/plan'));
    origin.reachable = true;
    const { conflicts } = await cache.reintegrate();
    return { offline, conflicts, paths: origin.paths(), plan: new TextDecoder().decode(origin.peek('/plan').data) };
  });
  expect(after).toEqual({ offline: 'one', conflicts: [], paths: ['/new', '/plan'], plan: 'one' });
});

test('a store is for one tab at a time', async () => {
  const [first, second] = [await openTab(), await openTab()];
  const open = (tab) =>
    tab.evaluate(() =>
      indexedDbStore('shared').then(
        (store) => Object.assign(globalThis, { store }) && 'open',
        (error) => error.code,
      ),
    );
  expect([await open(first), await open(second)]).toEqual(['open', 'CONFLICT']);
  expect(await first.evaluate(() => store.close().then(() => store.read('k').catch(({ code }) => code)))).toBe(
    'CLOSED',
  );
  expect(await open(second)).toBe('open');
});
