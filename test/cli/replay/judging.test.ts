import { expect, test } from 'vitest';
import { Dealer } from '../../../src/cli/replay/dealer.js';
import { SeparateLrus } from '../../../src/cli/replay/separate-lrus.js';
import { parseSettings } from '../../../src/cli/replay/settings.js';
import { Source } from '../../../src/cli/replay/source.js';
import { seededRandom } from '../../../src/core/hash.js';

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

test('under npm start, a relative path starts where npm was called', () => {
  const env = { npm_package_name: 'covey-cache', npm_lifecycle_event: 'start', INIT_CWD: '/home/me/logs' };
  expect(parseSettings(['../a.log'], env).file).toBe('/home/me/a.log');
  expect(parseSettings(['/a.log'], env).file).toBe('/a.log');
  expect(parseSettings(['a.log'], { ...env, npm_package_name: 'their-app' }).file).toBe('a.log');
});

test.each([
  [['--nodes', '0'], /--nodes must be a whole number from 1 to 64/],
  [['--entries', '1e3'], /--entries .* "1e3"/],
  [['--node', '4'], /Unknown option '--node'\. See covey replay --help/],
  [['a', 'b'], /one file/],
  [['--key-column', 'k'], /need a file/],
  [['a', '--format', 'xml'], /"keys", "log"/],
])('%j is refused', (args, cause) => {
  expect(() => parseSettings(args, {})).toThrow(cause);
});
