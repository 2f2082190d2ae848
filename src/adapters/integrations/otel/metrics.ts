import { type Attributes, type BatchObservableResult, type Meter, metrics } from '@opentelemetry/api';
import type { Cancel } from '../../../core/adapters.js';
import { checkMethods, checkOptions } from '../../../core/arguments.js';
import type { Cache, CacheEvents, CacheStats } from '../../../token-owner/index.js';
import { checkAttributes, errorType, SCOPE } from './attributes.js';

export interface ObserveOptions {
  /** Default: a meter of the global provider, which must be registered first. */
  meter?: Meter;
  /** Added to every data point. Two caches that share a meter must differ in these or in `name`. */
  attributes?: Attributes;
}

interface Instrument {
  readonly name: string;
  readonly unit: string;
  readonly description: string;
  /** True for a value that can fall (an up-down counter). Any other is a running total. */
  readonly level?: true;
  read(stats: CacheStats): number | readonly (readonly [value: number, Attributes])[];
}

const INSTRUMENTS: readonly Instrument[] = [
  {
    name: 'hits',
    unit: '{read}',
    description: "Reads answered from this node's memory or another's.",
    read: (stats) => [
      [stats.localHits, { 'covey.hit.source': 'local' }],
      [stats.peerHits, { 'covey.hit.source': 'peer' }],
    ],
  },
  { name: 'misses', unit: '{read}', description: 'Reads with no value and no loader.', read: (stats) => stats.misses },
  { name: 'loads', unit: '{load}', description: 'Loads that this node started.', read: (stats) => stats.loads },
  {
    name: 'unkept_loads',
    unit: '{load}',
    description: 'Loads whose value had no lifetime or was too large to keep.',
    read: (stats) => stats.unkeptLoads,
  },
  {
    name: 'shared_loads',
    unit: '{read}',
    description: "Reads that waited for another read's load.",
    read: (stats) => stats.sharedLoads,
  },
  {
    name: 'expired_hits',
    unit: '{read}',
    description: 'Reads answered with an expired value.',
    read: (stats) => stats.expiredHits,
  },
  {
    name: 'uncached_reads',
    unit: '{read}',
    description: 'Reads that went to their loader without the fleet.',
    read: (stats) => stats.uncachedReads,
  },
  { name: 'writes', unit: '{write}', description: 'Writes that the fleet let through.', read: (stats) => stats.writes },
  {
    name: 'write_wait_time',
    unit: 's',
    description: 'How long those writes waited for the fleet, in all.',
    read: (stats) => stats.writeWaitMs / 1000,
  },
  {
    name: 'failed_writes',
    unit: '{write}',
    description: 'Writes that could not reach the fleet.',
    read: (stats) => stats.failedWrites,
  },
  {
    name: 'owed_invalidations',
    unit: '{invalidation}',
    description: 'Invalidations that this node is still trying to deliver.',
    level: true,
    read: (stats) => stats.owedInvalidations,
  },
  {
    name: 'state',
    unit: '1',
    description: "1 for the node's state, and 0 for the others.",
    level: true,
    read: (stats) =>
      ['starting', 'caching', 'degraded', 'uncached', 'closed'].map((state) => [
        Number(state === stats.state),
        { 'covey.cache.state': state },
      ]),
  },
  {
    name: 'engine.reachable',
    unit: '1',
    description: '1 if the membership engine answered when it was last asked.',
    level: true,
    read: ({ engine }) => (engine ? Number(engine.reachable) : []),
  },
  {
    name: 'changes.lag',
    unit: 's',
    description: 'The age of the oldest commit that this node may not have seen.',
    level: true,
    read: ({ changes }) => (changes ? changes.lagMs / 1000 : []),
  },
  {
    name: 'changes.state',
    unit: '1',
    description: "1 for the change feed's state on this node, and 0 for the others.",
    level: true,
    read: ({ changes }) =>
      (changes ? ['starting', 'current', 'lagging'] : []).map((state) => [
        Number(state === changes?.state),
        { 'covey.changes.state': state },
      ]),
  },
  {
    name: 'changes.reading',
    unit: '1',
    description: '1 if this node reads the change feed.',
    level: true,
    read: ({ changes }) => (changes ? Number(changes.reading) : []),
  },
  { name: 'revocations', unit: '{token}', description: 'Tokens taken back.', read: (stats) => stats.revocations },
  { name: 'forwards', unit: '{entry}', description: 'Masters moved to another node.', read: (stats) => stats.forwards },
  { name: 'evictions', unit: '{entry}', description: 'Entries evicted for room.', read: (stats) => stats.evictions },
  { name: 'dropped_frames', unit: '{frame}', description: 'Unusable frames.', read: (stats) => stats.droppedFrames },
  { name: 'entries', unit: '{entry}', description: 'Entries held.', level: true, read: (stats) => stats.entries },
  { name: 'size', unit: 'By', description: 'Bytes charged to maxBytes.', level: true, read: (stats) => stats.bytes },
  {
    name: 'peers',
    unit: '{peer}',
    description: 'Other members, by state.',
    level: true,
    read: ({ peers }) =>
      ['ready', 'connecting', 'silent'].map((state) => [
        peers.filter((peer) => peer.state === state).length,
        { 'covey.peer.state': state },
      ]),
  },
];

/** Histogram boundaries for seconds. The OpenTelemetry SDK's defaults suit milliseconds. */
const BUCKETS_SECONDS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

/** Reports a cache's `stats()` at each collection, and the time of each load. Call the result to stop. */
export function observeCache<V>(cache: Cache<V>, options: ObserveOptions = {}): Cancel {
  checkMethods('cache', cache, ['stats', 'on', 'off']);
  checkOptions('observeCache', options, ['meter', 'attributes']);
  const meter = checkMethods('meter', options.meter ?? metrics.getMeter(SCOPE), ['addBatchObservableCallback']);
  const common = { ...checkAttributes(options.attributes), 'covey.cache.name': cache.stats().name };

  const readers = INSTRUMENTS.map(({ name, level, read, ...about }) => {
    const create = level ? 'createObservableUpDownCounter' : 'createObservableCounter';
    return { observable: meter[create](`covey.cache.${name}`, about), read };
  });
  const collect = (result: BatchObservableResult): void => {
    const stats = cache.stats();
    for (const { observable, read } of readers) {
      const points = read(stats);
      if (typeof points === 'number') result.observe(observable, points, common);
      else for (const [value, own] of points) result.observe(observable, value, { ...common, ...own });
    }
  };

  const durations = meter.createHistogram('covey.cache.load.duration', {
    unit: 's',
    description: 'How long loaders took.',
    advice: { explicitBucketBoundaries: BUCKETS_SECONDS },
  });
  const onLoad: CacheEvents['load'] = (load) =>
    durations.record(
      load.durationMs / 1000,
      'error' in load ? { ...common, 'error.type': errorType(load.error) } : common,
    );

  const observables = readers.map(({ observable }) => observable);
  meter.addBatchObservableCallback(collect, observables);
  cache.on('load', onLoad);
  return () => {
    meter.removeBatchObservableCallback(collect, observables);
    cache.off('load', onLoad);
  };
}
