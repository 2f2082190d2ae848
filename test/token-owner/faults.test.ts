import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';
import { RACES } from './scripted-races.js';
import { runSeed as runWithStragglers } from './stragglers.js';

test('100 seeds of faults break no promise, and exercise every kind of fleet', async () => {
  const byKind = new Map();
  for (let seed = 0; seed < 100; seed++) {
    const { kind, membership, ...counts } = await runSeed(seed);
    const sums = byKind.get(`${kind} ${membership}`) ?? {};
    for (const [name, count] of Object.entries(counts)) sums[name] = (sums[name] ?? 0) + count;
    byKind.set(`${kind} ${membership}`, sums);
  }
  expect(byKind.size).toBe(8);
  for (const [kind, sums] of byKind) expect(Math.min(...Object.values(sums)), kind).toBeGreaterThan(20);
});

test('holders that keep falling silent break no promise', async () => {
  let writes = 0;
  for (let seed = 0; seed < 10; seed++) writes += (await runWithStragglers(seed)).writes;
  expect(writes).toBeGreaterThan(100);
});

test.each(RACES.map((race) => [race.name, race]))('the scripted race %s gives no stale read', async (_name, race) => {
  for (let seed = 0; seed < 3; seed++) await expect(race({ seed, invariants: true })).resolves.toBeUndefined();
});
