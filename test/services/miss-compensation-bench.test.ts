import { expect, test } from 'vitest';
import { measureBundles } from '../../bench/miss-compensation/bundles.js';
import { measureMisses } from '../../bench/miss-compensation/misses.js';

test('the benchmark of misses runs, through links that do delay', async () => {
  const { times } = await measureMisses({ sizesKb: [100], rounds: 2, megabits: 100 });
  const [{ connectedMs, compensatedMs }] = times;
  expect([connectedMs.length, compensatedMs.length]).toEqual([2, 2]);
  expect(Math.min(...connectedMs, ...compensatedMs), '2 ms, and 8 for the bytes').toBeGreaterThan(10);
});

test('the benchmark of bundles runs', async () => {
  const result = await measureBundles({ files: 3, fileBytes: 300_000 });
  expect(result).toMatchObject({ listed: 3, out: { files: 3 }, in: { files: 3 } });
});
