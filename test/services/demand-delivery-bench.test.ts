import { expect, test } from 'vitest';
import { addedMemoryBytes, servingRates } from '../../bench/demand-delivery/large-files.js';

// Both throw unless curl gets every byte, by the route that is named.
test.each(['uncached', 'relayed'])('the memory benchmark runs: %s', async (route) => {
  expect(await addedMemoryBytes(route, 5_000_000)).toBeGreaterThanOrEqual(0);
});

test('the rate benchmark runs beside nginx', async () => {
  const { nginx, edge } = await servingRates(5_000_000, 1);
  expect(Math.min(nginx, edge)).toBeGreaterThan(0);
});
