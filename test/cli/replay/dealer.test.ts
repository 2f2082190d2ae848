import { expect, test } from 'vitest';
import { Dealer } from '../../../src/cli/replay/dealer.js';
import { Source } from '../../../src/cli/replay/source.js';

const read = (key) => ({ type: 'read', key });
const write = (key) => ({ type: 'write', key });

test.each([1, 4])('a cache that ignores invalidations is caught, with %i reads to an order', async (readsPerOrder) => {
  const source = new Source();
  const kept = new Map();
  const serve = (key) => {
    const outcome = kept.has(key) ? 'localHits' : 'loads';
    kept.set(key, kept.get(key) ?? source.read(key));
    return { value: kept.get(key), outcome, elapsedMs: 1 };
  };
  const deaf = {
    ask: async ({ type, keys }) => (type === 'read' ? { type: 'served', reads: keys.map(serve) } : { type: 'done' }),
  };
  const dealer = new Dealer([deaf], source, readsPerOrder);
  for (const request of [read('k'), read('k'), write('k'), read('k')]) await dealer.deal(request);
  await dealer.finish();
  expect(dealer.counts).toEqual({ loads: 1, localHits: 2, peerHits: 0, staleReads: 1 });
});

test("the old value is fresh only for reads that began before the write ended; another key's never is", () => {
  const source = new Source();
  const old = source.read('k');
  const complete = source.write('k');
  const during = source.beginRead('k');
  complete();
  const values = [old, source.read('k'), source.read('other'), undefined];
  expect(values.map(during)).toEqual([true, true, false, false]);
  expect(values.map(source.beginRead('k'))).toEqual([false, true, false, false]);
});
