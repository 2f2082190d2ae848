import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';

test('80 seeds of faults give no read older than maxLagMs or a finished sync, and exercise both kinds of fleet', async () => {
  const byKind = new Map();
  for (let seed = 0; seed < 80; seed++) {
    const { membership, ...counts } = await runSeed(seed);
    const sums = byKind.get(membership) ?? {};
    for (const [name, count] of Object.entries(counts)) sums[name] = (sums[name] ?? 0) + count;
    byKind.set(membership, sums);
  }
  expect(byKind.size).toBe(2);
  for (const [kind, sums] of byKind) expect(Math.min(...Object.values(sums)), `${kind}`).toBeGreaterThan(40);
});
