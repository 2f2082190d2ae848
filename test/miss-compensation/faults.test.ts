import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';

test('every promise holds under faults', async () => {
  const totals = {};
  for (let seed = 0; seed < 50; seed++) {
    for (const [name, count] of Object.entries(await runSeed(seed))) totals[name] = (totals[name] ?? 0) + count;
  }
  // Or the scenario would prove nothing.
  for (const [name, total] of Object.entries(totals)) expect(total, name).toBeGreaterThan(2);
});

test('a seed repeats exactly', async () => {
  expect(await runSeed(7)).toEqual(await runSeed(7));
});
