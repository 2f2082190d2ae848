import { metrics } from '@opentelemetry/api';
import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { createCache, memoryNetwork } from 'covey-cache';
import { observeCache } from 'covey-cache/otel';
import { expect, onTestFinished, test, vi } from 'vitest';

function sdk() {
  const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE);
  const provider = new MeterProvider({ readers: [new PeriodicExportingMetricReader({ exporter })] });
  onTestFinished(() => provider.shutdown());
  /** Each data point, under its name and the values of its attributes. The default name of a cache is left out. */
  async function collect() {
    await provider.forceFlush();
    const all = exporter.getMetrics().at(-1).scopeMetrics[0].metrics;
    return Object.fromEntries(
      all.flatMap(({ descriptor, dataPoints }) =>
        dataPoints.map(({ attributes, value }) => [
          [descriptor.name, ...Object.values(attributes).filter((text) => text !== 'default')].join(' '),
          value,
        ]),
      ),
    );
  }
  return { provider, meter: provider.getMeter('test'), collect };
}

test('each counter is exported under its own name', async () => {
  const { meter, collect } = sdk();
  const cache = createCache();
  const counts = { localHits: 1, peerHits: 2, misses: 3, loads: 4, sharedLoads: 5, expiredHits: 6, revocations: 7 };
  const more = { forwards: 8, evictions: 9, droppedFrames: 10, entries: 11, bytes: 12, unkeptLoads: 21 };
  const writes = { uncachedReads: 13, writes: 14, writeWaitMs: 15_000, failedWrites: 16, owedInvalidations: 17 };
  const health = { name: 'default', state: 'degraded', engine: { reachable: true } };
  const stats = {
    ...counts,
    ...more,
    ...writes,
    ...health,
    changes: { state: 'lagging', lagMs: 18_000, reading: true },
    peers: ['silent', 'ready', 'ready'].map((state) => ({ state })),
  };
  expect(Object.keys(cache.stats()).filter((name) => !(name in stats))).toEqual(['localHitRatio', 'hitRatio']);
  observeCache(Object.assign(cache, { stats: () => stats }), { meter });
  expect(await collect()).toEqual({
    'covey.cache.hits local': 1,
    'covey.cache.hits peer': 2,
    'covey.cache.misses': 3,
    'covey.cache.loads': 4,
    'covey.cache.shared_loads': 5,
    'covey.cache.unkept_loads': 21,
    'covey.cache.expired_hits': 6,
    'covey.cache.revocations': 7,
    'covey.cache.forwards': 8,
    'covey.cache.evictions': 9,
    'covey.cache.dropped_frames': 10,
    'covey.cache.entries': 11,
    'covey.cache.size': 12,
    'covey.cache.uncached_reads': 13,
    'covey.cache.writes': 14,
    'covey.cache.write_wait_time': 15,
    'covey.cache.failed_writes': 16,
    'covey.cache.owed_invalidations': 17,
    'covey.cache.engine.reachable': 1,
    'covey.cache.changes.lag': 18,
    'covey.cache.changes.reading': 1,
    'covey.cache.changes.state starting': 0,
    'covey.cache.changes.state current': 0,
    'covey.cache.changes.state lagging': 1,
    'covey.cache.state starting': 0,
    'covey.cache.state caching': 0,
    'covey.cache.state degraded': 1,
    'covey.cache.state uncached': 0,
    'covey.cache.state closed': 0,
    'covey.cache.peers ready': 2,
    'covey.cache.peers connecting': 0,
    'covey.cache.peers silent': 1,
  });
});

test('two caches on one meter are told apart by their names', async () => {
  const { meter, collect } = sdk();
  const [users, pages] = ['users', 'pages'].map((name) => createCache({ name }));
  for (const cache of [users, pages]) observeCache(cache, { meter });
  await users.get('k');
  expect(await collect()).toMatchObject({ 'covey.cache.misses users': 1, 'covey.cache.misses pages': 0 });
});

test('two nodes on one meter are told apart by their attributes', async () => {
  const { meter, collect } = sdk();
  const network = memoryNetwork();
  const [a, b] = ['a', 'b'].map((id) => {
    const cache = createCache({ transport: network.transport(id), peers: ['a', 'b'], load: () => 1 });
    onTestFinished(() => cache.close());
    observeCache(cache, { meter, attributes: { node: id } });
    return cache;
  });
  await a.set('k', 1);
  for (let n = 0; n < 3; n++) await b.get('k');
  const points = await collect();
  expect(points['covey.cache.hits b local'] + points['covey.cache.hits b peer']).toBe(3);
  expect(points).toMatchObject({ 'covey.cache.hits a local': 0, 'covey.cache.peers a ready': 1 });
});

test('loads are timed in seconds, failures by their type and never by their key', async () => {
  const { meter, collect } = sdk();
  let time = 0;
  const cache = createCache({ clock: { now: () => time, wallTime: () => 0, setTimer: () => () => {} } });
  observeCache(cache, { meter });
  await cache.getOrSet('secret', () => (time += 250));
  await expect(cache.getOrSet('secret 2', () => Promise.reject(new RangeError('secret 2')))).rejects.toThrow();
  const points = await collect();
  expect(points['covey.cache.load.duration']).toMatchObject({ count: 1, sum: 0.25 });
  expect(points['covey.cache.load.duration RangeError'].count).toBe(1);
  expect(JSON.stringify(points)).not.toContain('secret');
});

test('the global provider is the default, a closed cache can be collected, and stopping leaves nothing', async () => {
  const { provider, collect } = sdk();
  metrics.setGlobalMeterProvider(provider);
  onTestFinished(() => metrics.disable());
  const cache = createCache();
  const stats = vi.spyOn(cache, 'stats');
  const stop = observeCache(cache);
  stats.mockClear();
  await cache.get('k');
  expect(stats).not.toHaveBeenCalled();
  await cache.close();
  expect((await collect())['covey.cache.misses']).toBe(1);
  stop();
  stop();
  stats.mockClear();
  await provider.forceFlush();
  expect(stats).not.toHaveBeenCalled();
  expect(cache.listenerCount('load')).toBe(0);
});

test('bad input gets a clear error', () => {
  const cache = createCache();
  expect(() => observeCache(cache.namespace('n'))).toThrow(/cache must be an object with the methods stats/);
  expect(() => observeCache(cache, { meter: new MeterProvider() })).toThrow(/meter must be/);
  expect(() => observeCache(cache, { attributes: 'x' })).toThrow(/attributes must be an object/);
  expect(() => observeCache(cache, { name: 'x' })).toThrow(/no option "name"/);
});
