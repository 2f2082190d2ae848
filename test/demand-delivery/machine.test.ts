import { describe, expect, test } from 'vitest';
import { concatBytes } from '../../src/core/bytes.js';
import { DemandDelivery, DirectoryServer } from '../../src/demand-delivery/index.js';
import { FETCHES_AT_ONCE, MAX_ORIGIN_RESUMES } from '../../src/demand-delivery/limits.js';
import { digestOf } from '../../src/demand-delivery/machine/digests.js';
import { Workbench } from '../../src/testing/workbench/workbench.js';
import { content } from './mirror.js';

const PIECE = 100;
const FILE = content(20 * PIECE);
const NEWER = content(20 * PIECE, 2);
const mounts = { '/pub': 'memory' };
const base = { id: 'a', directories: ['dir'], mounts };
const edge = (id, settings) => new DemandDelivery({ ...base, id, pieceBytes: PIECE, ...settings });
const directory = (epoch = 'first') => new DirectoryServer({ mounts, epoch });

function network(settings = {}, files = { '/f': FILE }) {
  const machines = { dir: directory(), a: edge('a', settings), b: edge('b', settings) };
  const bench = new Workbench(machines, { files, invariants: true }).start().run(100).forget();
  const read = (node, range = {}, path = '/pub/f') => {
    const chunks = [];
    const call = bench.call(node, { type: 'read', path, ...range, sink: (bytes) => chunks.push(bytes) });
    const taken = () => concatBytes(chunks);
    return { call, taken, all: () => bench.until(call) && taken() };
  };
  /** Runs until such a task is next, and takes it away from the workbench. */
  const intercept = (type, matches = () => true) => {
    const isNext = () => bench.tasks[0]?.output.type === type && matches(bench.tasks[0].output);
    while (!isNext()) if (!bench.perform() && !bench.deliver()) throw new Error(`no ${type} came`);
    return bench.tasks.shift().output;
  };
  const outputs = (type) => bench.outputs.map(({ output }) => output).filter((output) => output.type === type);
  return { ...machines, bench, read, intercept, outputs };
}

/** Edge a holds the file, and b has begun to read it. */
function secondRead() {
  const net = network();
  net.read('a').all();
  net.bench.run().forget();
  return { ...net, reading: net.read('b') };
}

describe('settings', () => {
  test('have the defaults of the facades', () => {
    const machines = { dir: directory(), a: new DemandDelivery(base) };
    const bench = new Workbench(machines, { files: { '/f': FILE } }).start();
    bench.until(bench.call('a', { type: 'read', path: '/pub/f' }));
    const timeouts = bench.outputs.flatMap(({ output }) => output.timeoutMs ?? []);
    expect([machines.a.kind, machines.dir.kind]).toEqual(['edge', 'directory-server']);
    expect([machines.dir.deadline, timeouts, machines.a.status().files]).toEqual([60_000, [15_000], 1]);
  });

  test.each([
    [() => edge('a', { maxbytes: 1 }), /DemandDelivery has no option "maxbytes"/],
    [() => edge('a', { prefetch: { minreads: 1 } }), /prefetch has no option "minreads"/],
    [() => edge('a', { pieceBytes: 0 }), /pieceBytes must be/],
    [() => edge('a', { mounts: { '/': {} } }), /mounts\["\/"\] must be a string/],
    [() => edge(''), /id must be/],
    [() => new DirectoryServer({ mounts, epoch: 'e', pollms: 1 }), /DirectoryServer has no option "pollms"/],
    [() => new DirectoryServer({ mounts }), /epoch must be/],
  ])('a mistake is named: %#', (create, message) => {
    expect(create).toThrow(message);
  });
});

describe('a run is the same', () => {
  function run(meddle) {
    const net = network();
    const reads = [net.read('a'), net.read('b', { end: 250 })];
    while (net.bench.perform() || net.bench.deliver()) meddle(net);
    net.bench.origin.put('/new', 'x');
    net.bench.advance(60_000);
    while (net.bench.perform() || net.bench.deliver()) meddle(net);
    expect(reads.map(({ call }) => call.state)).toEqual(['resolved', 'resolved']);
    return JSON.stringify([net.bench.outputs, net.bench.transcript(), net.a.snapshot(), net.a.deadline]);
  }

  test('after unknown inputs and messages, which throw', () => {
    const meddle = ({ a, dir }) => {
      for (const machine of [a, dir]) {
        expect(() => machine.step(0, { type: 'nonsense' })).toThrow(/"nonsense" is not a known input/);
        const input = { type: 'message', from: 'b', message: { type: 'nonsense' } };
        expect(() => machine.step(0, input)).toThrow(/"nonsense" is not a known message/);
      }
    };
    expect(run(meddle)).toBe(run(() => {}));
  });

  test('whatever queries are made', () => {
    const meddle = ({ a, dir }) => {
      const listed = a.lookUp('/pub/f');
      a.copyOf(1e9, listed.path, listed.version);
      a.exactInfo(1e9, listed);
      a.list('/pub');
      a.edges(1, 1);
      a.mountConflict('/pub/f');
      a.stats();
      for (const machine of [a, dir]) [machine.status(), machine.snapshot(), machine.checkInvariants(1e9)];
    };
    expect(run(meddle)).toBe(run(() => {}));
  });
});

describe('a read', () => {
  test('of a file that two edges miss at once is one read of the origin, and then a hit', () => {
    const { bench, read, b } = network();
    const reads = [read('a'), read('b')];
    expect([...reads.map(({ all }) => all()), read('b').all()]).toEqual([FILE, FILE, FILE]);
    expect([bench.origin.counts.reads, b.stats()]).toEqual([1, { hits: 1, misses: 1 }]);
  });

  test('shares the whole file’s fetch near its start, and fetches privately far from it', () => {
    const { read, outputs } = network();
    const [near, far] = [read('a', { start: 150, end: 160 }), read('a', { start: 1550, end: 1720 })];
    expect([near.all(), far.all()]).toEqual([FILE.slice(150, 160), FILE.slice(1550, 1720)]);
    expect(outputs('begin-fetch').map(({ read }) => read)).toEqual([undefined, far.call.id]);
  });

  test('of what is not a file resolves to nothing, and of a bad path or range rejects', () => {
    const { bench, read } = network();
    bench.origin.drop('/f');
    expect(['/pub', '/pub/none', '/pub/f'].map((path) => read('a', {}, path).all())).toEqual(Array(3).fill(undefined));
    expect(() => read('a', {}, 'pub').all()).toThrow(/INVALID_ARGUMENT/);
    expect(() => read('a', { start: -1 }).all()).toThrow(/INVALID_ARGUMENT/);
  });

  test('that is cancelled gives up a fetch that stores nothing', () => {
    const { bench, read, intercept, outputs, a } = network({ maxBytes: 0 });
    const { call } = read('a');
    intercept('receive-piece', ({ start }) => start === 300);
    bench.step('a', { type: 'cancel', call: call.id });
    expect([outputs('end-fetch').length, a.status().bytes]).toEqual([1, 0]);
  });

  test('waits for a slot beyond the limit of its mount', () => {
    const files = Object.fromEntries(Array.from({ length: FETCHES_AT_ONCE + 1 }, (_, index) => [`/${index}`, FILE]));
    const { bench, read } = network({}, files);
    const reads = Object.keys(files).map((path) => read('a', {}, `/pub${path}`));
    expect(bench.inFlight.filter(({ message }) => message.type === 'claim')).toHaveLength(FETCHES_AT_ONCE);
    expect(reads.at(-1).all()).toEqual(FILE);
  });

  test('is a hit after a restart, from a stored tree, with nobody reachable', () => {
    const { bench, read } = network();
    read('a').all();
    bench.origin.put('/new', 'x');
    bench.run(60_000).restart('a', edge('a'));
    bench.origin.reachable = false;
    const { call, taken } = read('a');
    bench.until(call, { except: ['dir', 'b'] });
    expect(taken()).toEqual(FILE);
    const restarted = directory('second');
    bench.restart('dir', restarted);
    expect(restarted.status()).toMatchObject({ ready: true, entries: 3 });
  });
});

describe('never a wrong byte', () => {
  test('from an edge whose piece does not match the digest in its offer', () => {
    const { bench, reading, intercept, outputs } = secondRead();
    const { fetch } = intercept('receive-piece', ({ start }) => start === 300);
    bench.step('b', { type: 'piece-received', fetch, digest: digestOf(new Uint8Array(PIECE)) });
    expect(reading.all()).toEqual(FILE);
    expect(outputs('warning')).toMatchObject([{ message: expect.stringMatching(/"a" is avoided.*do not match/) }]);
    expect(outputs('open-source').at(-1)).toMatchObject({ source: { from: 'origin' }, start: 300 });
  });

  test.each([
    ['unannounced digests', (copy) => ({ info: copy.info, digests: new Uint8Array(copy.digests.length) })],
    ['the wrong number of digests', (copy) => ({ ...copy, info: { ...copy.info, size: 1 } })],
    ['another file', (copy) => ({ ...copy, info: { ...copy.info, path: '/pub/g' } })],
  ])('from an edge that offers %s', (what, forge) => {
    const { bench, a, reading, intercept, outputs } = secondRead();
    const { fetch } = intercept('open-source');
    const { info, digests } = forge(a.copyOf(0, '/pub/f', 'v1'));
    bench.step('b', { type: 'source-opened', fetch, info, digests });
    expect(reading.all()).toEqual(FILE);
    expect(outputs('warning')).toMatchObject([{ message: expect.stringContaining(what) }]);
  });

  test('from an origin that has a newer version than the edge that broke off', () => {
    const { bench, reading, intercept, b } = secondRead();
    const { fetch } = intercept('receive-piece', ({ start }) => start === 300);
    bench.origin.put('/f', NEWER);
    bench.step('b', { type: 'source-failed', fetch, error: new Error('reset') });
    expect(reading.all).toThrow(/CONFLICT/);
    expect([reading.taken(), b.status().bytes]).toEqual([FILE.slice(0, reading.taken().length), 0]);
  });

  test('in a range that ends before the origin notices that it was overwritten', () => {
    const { bench, read, intercept } = network();
    const reading = read('a', { start: 300, end: 350 });
    const task = intercept('receive-piece', ({ start }) => start === 300);
    bench.origin.put('/f', NEWER);
    bench.tasks.unshift({ node: 'a', output: task });
    expect(reading.all).toThrow(/CONFLICT/);
    expect(reading.taken()).toHaveLength(0);
  });

  test('from an origin that is resumed, only after a version check and only so often', () => {
    const { bench, read, intercept, outputs } = network();
    const reading = read('a');
    for (let piece = 1; piece <= MAX_ORIGIN_RESUMES + 1; piece++) {
      const { fetch } = intercept('receive-piece', ({ start }) => start === piece * PIECE);
      bench.step('a', { type: 'source-failed', fetch, error: new Error('reset') });
      if (piece <= MAX_ORIGIN_RESUMES) bench.tasks.unshift({ node: 'a', output: intercept('accept-piece') });
    }
    expect(reading.all).toThrow(/UNAVAILABLE.*reset/);
    expect(outputs('check-version')).toHaveLength(MAX_ORIGIN_RESUMES);
  });
});

test('a program that runs its own fetches is told their source, and its copy is announced and served', () => {
  const { bench, a, outputs } = network();
  const info = a.lookUp('/pub/f');
  const want = { path: '/pub/f', origin: 'memory', version: info.version, start: 0, whole: true };
  expect(bench.until(bench.call('a', { type: 'find-source', fetch: 7, want }))).toEqual({ from: 'origin' });
  expect(bench.until(bench.call('a', { type: 'described', fetch: 7, info }))).toBe(true);
  const copy = { id: 7, origin: 'memory', info, digests: new Uint8Array(20 * 32) };
  bench.step('a', { type: 'stored', copy }).step('a', { type: 'fetch-ended', fetch: 7 }).settle();
  const found = bench.call('b', { type: 'find-source', fetch: 1, want });
  bench.settle().step('b', { type: 'offered', from: 'a', request: outputs('serve')[0].request.id });
  expect(found.value).toEqual({ from: 'edge', edge: 'a', request: 1, checksum: expect.any(String) });
  bench.step('a', { type: 'spoiled', fetch: 7, path: '/pub/f' });
  const types = new Set(bench.outputs.map(({ output }) => output.type));
  expect([...types]).toEqual(['resolve', 'serve', 'erase']);
});
