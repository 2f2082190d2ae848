import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';

test('300 seeds of faults break no promise, and exercise every kind of fleet', async () => {
  const byKind = new Map();
  for (let seed = 0; seed < 300; seed++) {
    const { kind, membership, ...counts } = await runSeed(seed);
    const sums = byKind.get(`${kind} ${membership}`) ?? {};
    for (const [name, count] of Object.entries(counts)) sums[name] = (sums[name] ?? 0) + count;
    byKind.set(`${kind} ${membership}`, sums);
  }
  expect(byKind.size).toBe(8);
  for (const [kind, sums] of byKind) expect(Math.min(...Object.values(sums)), kind).toBeGreaterThan(20);
});
