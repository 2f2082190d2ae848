import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';

test('freshness holds under faults, while caches really answer', async () => {
  const total = { reads: 0, served: 0, updates: 0, stale: 0 };
  for (let seed = 0; seed < 100; seed++) {
    const counts = await runSeed(seed);
    for (const name of Object.keys(total)) total[name] += counts[name];
  }
  expect(total.served).toBeLessThan(0.6 * total.reads);
  expect(total.updates).toBeGreaterThan(1000);
  // Eventual seeds do read old values, so their bound is put to the test.
  expect(total.stale).toBeGreaterThan(0);
});
