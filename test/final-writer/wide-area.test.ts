import { expect, test } from 'vitest';
import { LEASE_MS, Sites } from './sites.js';

test('a site that was sent a file unasked hears of the next version at once', async () => {
  const readers = ['b1', 'b2', 'b3', 'b4'];
  const sites = await Sites.ready(['a1', ...readers], {
    server: { leaseMs: 10 * LEASE_MS },
    client: { leaseMs: 10 * LEASE_MS },
  });
  await sites.settle(10 * LEASE_MS);
  await sites.write('a1', 'one');
  await sites.settle(2 * LEASE_MS);
  for (const id of readers) await sites.read(id);
  // The order for the next version rides on this news.
  await sites.write('b1', 'other', '/g');
  await sites.settle(2 * LEASE_MS);
  await sites.write('a1', 'two');
  await sites.simulation.run(500);
  expect(await sites.read('b4')).toBe('two');
  expect(sites.wide).toContain('a1 → b4 content');
  await sites.write('a1', 'three');
  await sites.simulation.run(60);
  expect(await sites.read('b4')).toBe('three');
});
