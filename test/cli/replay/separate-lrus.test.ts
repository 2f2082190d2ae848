import { expect, test } from 'vitest';
import { SeparateLrus } from '../../../src/cli/replay/separate-lrus.js';
import { seededRandom } from '../../../src/core/hash.js';

const read = (key) => ({ type: 'read', key });
const write = (key) => ({ type: 'write', key });

test('separate LRUs serve what another node has replaced', () => {
  const lrus = new SeparateLrus(2, 10);
  for (const request of [read('k'), read('k'), write('k'), read('k'), read('k')]) lrus.serve(request);
  expect(lrus.counts).toEqual({ loads: 3, localHits: 1, peerHits: 0, staleReads: 1 });
});

test.each([1, 3, 7])('the LRU of %i entries agrees with a plain list', (entries) => {
  const random = seededRandom(entries);
  const lru = new SeparateLrus(1, entries);
  let recent = [];
  let loads = 0;
  for (let i = 0; i < 2000; i++) {
    const key = String(Math.floor(random() * 8));
    if (!recent.includes(key)) loads++;
    recent = [key, ...recent.filter((other) => other !== key)].slice(0, entries);
    lru.serve(read(key));
  }
  expect(lru.counts.loads).toBe(loads);
});
