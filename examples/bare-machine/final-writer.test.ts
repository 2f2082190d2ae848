// Unit tests of the protocol alone: no transport, no timers, no promises.
// Run them with: node --import tsx examples/bare-machine/final-writer.test.ts
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { FinalWriter, type SiteLink, SiteServer } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

const links: SiteLink[] = [['east', 'west', 50]];
const open = { type: 'open', path: '/plan' } as const;
const decode = (data: Uint8Array | undefined): string => new TextDecoder().decode(data);
const write = (text: string) =>
  ({ type: 'write', path: '/plan', data: new TextEncoder().encode(text), blind: true, base: undefined }) as const;

/** Two sites. Ann, in the east, has written a file, and the server in the west has heard of it. */
function twoSites() {
  const bench = new Workbench({
    east: new SiteServer({ id: 'east', links }),
    west: new SiteServer({ id: 'west', links }),
    ann: new FinalWriter({ server: 'east' }),
    bob: new FinalWriter({ server: 'west' }),
    cat: new FinalWriter({ server: 'west' }),
  }).start();
  bench.until(bench.call('ann', write('draft')));
  return bench.run(1000).forget();
}

test('a file crosses between the sites once, and its first reader serves the next', () => {
  const bench = twoSites();
  assert.equal(decode(bench.until(bench.call('bob', open)).data), 'draft');
  assert.equal(decode(bench.until(bench.call('cat', open)).data), 'draft');
  assert.deepEqual(bench.transcript(), [
    'bob → west  fetch /plan',
    'west → east  search /plan',
    'east → ann  serve /plan',
    'ann → bob  content /plan',
    'bob → west  have /plan',
    'cat → west  fetch /plan',
    'west → bob  serve /plan',
    'bob → cat  content /plan',
  ]);
});

test('a site commits a write while the other is cut off, which catches up afterwards', () => {
  const bench = twoSites();
  const result = bench.until(bench.call('bob', write('final')), { except: ['east', 'ann'] });
  assert.equal(result.outcome, 'committed');
  assert.equal(decode(bench.until(bench.call('ann', open), { except: ['west'] }).data), 'draft');
  bench.run(1000);
  assert.equal(decode(bench.until(bench.call('ann', open)).data), 'final');
});

test("a file survives a crash of its writer and its server, in the writer's store", () => {
  const bench = twoSites();
  bench.restart('ann', new FinalWriter({ server: 'east' }));
  bench.restart('east', new SiteServer({ id: 'east', links }));
  assert.equal(decode(bench.until(bench.call('bob', open)).data), 'draft');
});
