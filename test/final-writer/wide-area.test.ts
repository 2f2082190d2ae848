import { expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites } from './sites.js';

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
  // The order for the next version piggybacks on this update.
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

async function afterRace() {
  const sites = await Sites.ready(['a1', 'b1'], { server: { ordering: 'serial' } });
  await sites.write('a1', 'one');
  await sites.settle();
  const [winner, loser] = [await sites.edit('a1', 'two'), await sites.edit('b1', 'lost')];
  await sites.settle();
  return { sites, closes: Promise.all([winner.close(), loser.close()]) };
}

test('the privilege does not move for a close that has already lost', async () => {
  const { sites, closes } = await afterRace();
  expect(await sites.until(closes)).toMatchObject([{ outcome: 'committed' }, { outcome: 'superseded' }]);
  await sites.settle();
  const start = sites.simulation.now;
  expect(await sites.write('a1', 'three')).toBe('committed');
  expect(sites.simulation.now - start).toBeLessThan(50);
});

test('a write that needs no base gets the privilege in one round trip, behind a close that has lost', async () => {
  const { sites } = await afterRace();
  const blind = sites.start('b2').writeFile('/f', bytes('three'));
  const start = sites.simulation.now;
  expect(await sites.until(blind)).toMatchObject({ outcome: 'committed' });
  expect(sites.simulation.now - start).toBeLessThan(130);
});
