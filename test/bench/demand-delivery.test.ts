import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { largeTree } from '../../bench/demand-delivery/large-tree.js';
import { readLog, syntheticLog } from '../../bench/demand-delivery/log.js';
import { distinctBytes, replay, separateProxies } from '../../bench/demand-delivery/replay.js';

test('with room to spare, five edges take each byte from the origin once, and five proxies do not', async () => {
  const log = syntheticLog(200, 30);
  const distinct = distinctBytes(log);
  const [edges, proxies] = [await replay(log, distinct), separateProxies(log, distinct)];
  expect(edges).toMatchObject({ originBytes: distinct, diskBytes: proxies.diskBytes });
  expect(edges.peerShare).toBeGreaterThan(0.5);
  expect(proxies.originBytes).toBeGreaterThan(2 * distinct);
});

test('a log gives each file its largest size, and only its successful requests', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'covey-log-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const rows = ['seconds client path bytes status', '0 c0 /a 5 200', '1 c1 /a 9 200', '2 c1 /b 0 404'];
  writeFileSync(join(folder, 'log.tsv'), rows.join('\n').replaceAll(' ', '\t'));
  expect(await readLog(join(folder, 'log.tsv'))).toMatchObject({ sizes: [9], requests: [{ atMs: 0 }, { atMs: 1000 }] });
});

test('an entry is stored in under 200 bytes, and an update costs what changed', async () => {
  const tree = await largeTree(5000);
  expect(tree.entries).toBe(5050);
  expect(tree.perEntry.stored).toBeLessThan(200);
  expect(tree.updateBytes).toBeLessThan(1000);
  expect(await tree.listMs(1)).toBeGreaterThan(0);
});
