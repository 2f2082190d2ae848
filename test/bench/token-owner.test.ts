import { expect, test } from 'vitest';
import { simulatedFleet } from '../../bench/simulated-fleet.js';
import { runExperiment } from '../../bench/token-owner/experiment.js';

const run = (sharing, workingSet, policy) =>
  runExperiment({ sharing, workingSet, activeNodes: 4, scale: 1 / 32 }, { policy });

test('when memory is tight, each policy loads less than the one before it', async () => {
  const loads = [];
  for (const policy of ['local-lru', 'n-chance', 'priority-lru', 'adaptive'])
    loads.push((await run('same', 32_768, policy)).loads);
  expect(loads).toEqual(loads.toSorted((a, b) => b - a));
  expect(loads[3]).toBeLessThan(0.8 * loads[2]);
});

test('when memory is ample, adaptive spends it on local hits', async () => {
  const [base, adaptive] = [await run('same', 8192, 'local-lru'), await run('same', 8192, 'adaptive')];
  expect(adaptive.loads).toBeLessThanOrEqual(8192 / 32);
  expect(adaptive.localHits).toBeGreaterThan(0.9 * base.localHits);
});

test('a busy fleet in which no node has room to spare does not pass its masters round', async () => {
  const [nodes, entries, reads] = [8, 16_000, 8000];
  const { simulation, caches, read } = await simulatedFleet(nodes, { maxEntries: entries / nodes });
  const drive = (count, key) => {
    let next = 0;
    const caller = async (_, index) => {
      while (next < count) await read(index % nodes, `key-${key(next++)}`);
    };
    return simulation.until(Promise.all(Array.from({ length: 200 }, caller)));
  };
  const forwards = () => caches.reduce((sum, cache) => sum + cache.stats().forwards, 0);
  const anyKey = () => Math.floor(simulation.random() * 2 * entries);
  await drive(entries, (n) => 2 * n);
  await drive(reads, anyKey);
  const before = forwards();
  await drive(reads, anyKey);
  expect(forwards() - before).toBeLessThan(reads / 2);
});
