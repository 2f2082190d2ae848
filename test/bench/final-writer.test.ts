import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { afs } from '../../bench/final-writer/afs.js';
import { run } from '../../bench/final-writer/index.js';
import { finalWriter } from '../../bench/final-writer/shipped.js';
import { measure, totalOf } from '../../bench/final-writer/world.js';

test('the benchmark prints its tables and draws its plots', async () => {
  const plots = await mkdtemp(join(tmpdir(), 'covey-plots-'));
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  onTestFinished(() => rm(plots, { recursive: true }).finally(() => log.mockRestore()));
  await run([], { clientsPerSite: 1, warmUpTicks: 0, ticks: 1500, seeds: 1, readRatios: [0.7], plots });
  expect(log.mock.calls).toHaveLength(9);
  expect(log.mock.calls.join()).not.toMatch(/NaN|undefined|Infinity/);
  expect(await readdir(plots)).toHaveLength(5);
});

test('an access costs far fewer wide-area messages than under AFS', async () => {
  const setup = { sites: 2, clientsPerSite: 10, locality: 0.8, readRatio: 0.5, warmUpTicks: 500, ticks: 1500, seed: 1 };
  const [ours, theirs] = [await measure(finalWriter('latest-close'), setup), await measure(afs, setup)];
  expect(ours.wideMessages).toBeGreaterThan(0);
  expect(ours.wideMessages / totalOf(ours)).toBeLessThan((0.35 * theirs.wideMessages) / totalOf(theirs));
});
