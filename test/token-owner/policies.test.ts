import { expect, test } from 'vitest';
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
