import { createHash } from 'node:crypto';
import { decodeOfflineStore, MissCompensation, peerOf, SessionServer } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { describe, expect, test } from 'vitest';
import { bytes, text } from './group.js';

const cache = (id, settings) => new MissCompensation({ id, origin: 'memory', ...settings });
const member = (id) => cache(id, { sessionServer: 's' });
const written = (content) => ({ data: bytes(content), sha256: createHash('sha256').update(content).digest('hex') });
const read = (bench, id, path) => text(bench.until(bench.call(id, { type: 'read', path })));
const write = (bench, id, path, content) =>
  bench.until(bench.call(id, { type: 'change', path, written: written(content) }));
const done = ({ id, task }, outcome) => ({ type: 'task-done', id, kind: task.kind, outcome, wallTime: 0 });

/** A machine that has been started, and has loaded `store`. */
function started(store = [], settings = {}) {
  const machine = cache('a', settings);
  const [load] = machine.step(0, { type: 'start' });
  return { machine, outputs: machine.step(0, done(load, { value: decodeOfflineStore(store) })) };
}

describe('settings', () => {
  test('an id and an origin are enough, and the defaults are those of the facade', () => {
    const bench = new Workbench({ a: cache('a') }, { files: { '/f': 'x' } }).start();
    bench.until(bench.call('a', { type: 'hoard', path: '/', priority: 1 }));
    write(bench, 'a', '/new', 'y');
    expect(bench.origin.paths()).toEqual(['/f', '/new']);
    bench.origin.put('/f', 'later');
    expect(bench.run(599_999).origin.counts.reads).toBe(1);
    expect(bench.run(1).origin.counts.reads).toBe(2);
    expect([cache('a').kind, new SessionServer().kind]).toEqual(['offline-cache', 'session-server']);
  });

  test.each([
    [{ maxbytes: 1 }, /MissCompensation has no option "maxbytes"/],
    [{ id: undefined }, /id must be/],
    [{ origin: undefined }, /origin must be/],
    [{ leaseMs: 0 }, /leaseMs/],
    [{ writable: 'yes' }, /writable/],
    [{ maxKnownNames: 0.5 }, /maxKnownNames/],
  ])('%j is refused', (settings, message) => {
    expect(() => cache('a', settings)).toThrow(message);
  });
});

describe('dispatch', () => {
  const join = { type: 'message', from: peerOf('offline-cache', 'a'), message: { type: 'join', origin: 'o' } };

  test.each([
    ['input', { type: 'reed', call: 1, path: '/f' }],
    ['message', { type: 'message', from: 'b', message: { type: 'reed' } }],
  ])('an unknown %s throws, and changes nothing', (what, input) => {
    const [{ machine }, { machine: twin }, server] = [started(), started(), new SessionServer()];
    server.step(0, join);
    expect(() => machine.step(0, input)).toThrow(`"reed" is not a known ${what} of MissCompensation`);
    expect(() => server.step(0, input)).toThrow(`"reed" is not a known ${what} of SessionServer`);
    const next = { type: 'read', call: 1, path: '/f' };
    expect(machine.step(0, next)).toEqual(twin.step(0, next));
    expect(server.members).toBe(1);
  });

  test('an answer of the wrong kind throws and leaves the task open, and a second answer does nothing', () => {
    const { machine } = started();
    const [download] = machine.step(0, { type: 'read', call: 7, path: '/f' });
    expect(download).toMatchObject({ call: 7, task: { kind: 'download' } });
    const answer = done(download, { error: 'broken' });
    expect(() => machine.step(0, { ...answer, kind: 'stat' })).toThrow(/must be "download"/);
    expect(machine.step(0, answer)).toEqual([{ type: 'reject', call: 7, error: 'broken' }]);
    expect(machine.step(0, answer)).toEqual([]);
  });

  test('a query changes no state', () => {
    const run = (query) => {
      const machine = cache('a', { maxBytes: 2 });
      const bench = new Workbench({ a: machine }, { files: { '/1': 'x', '/2': 'y', '/3': 'z' } }).start();
      for (const path of ['/1', '/2', '/3']) {
        read(bench, 'a', path);
        query(machine);
      }
      return bench.outputs;
    };
    const queried = run((machine) => {
      machine.stats();
      machine.checkInvariants(99);
      // Were this a use of the file, `/2` would be evicted in its place.
      machine.step(0, { type: 'inspect', call: 1, path: '/1' });
    });
    expect(queried).toEqual(run(() => undefined));
  });
});

describe('the store', () => {
  test('a damaged record is reported when the store is loaded', () => {
    const { outputs } = started(new Map([['offline/file/f', Uint8Array.of(200)]]));
    expect(outputs).toMatchObject([{ type: 'error', error: { code: 'CORRUPT' } }]);
  });

  test.each([{}, { run: 'same' }])('restarts with the settings %j never reuse the name of a blob', (settings) => {
    const files = Object.fromEntries(['/1', '/2', '/3', '/4'].map((path) => [path, `content of ${path}`]));
    const bench = new Workbench({ a: cache('a', settings) }, { files }).start();
    for (const path of Object.keys(files)) {
      read(bench, 'a', path);
      bench.restart('a', cache('a', settings));
    }
    bench.origin.reachable = false;
    for (const path of Object.keys(files)) expect(read(bench, 'a', path)).toBe(files[path]);
  });

  test('a new blob does not take the name of one that was evicted, which a record still has', () => {
    const small = () => cache('a', { maxBytes: 3 });
    const bench = new Workbench({ a: small() }, { files: { '/old': 'old', '/new': 'new' } }).start();
    read(bench, 'a', '/old');
    write(bench, 'a', '/big', 'big');
    bench.until(bench.call('a', { type: 'change', path: '/big', written: undefined }));
    read(bench.restart('a', small()), 'a', '/new');
    bench.restart('a', small()).origin.reachable = false;
    expect(() => read(bench, 'a', '/old')).toThrow(/UNAVAILABLE/);
  });
});

test('any error with the code UNAVAILABLE tells the machine that the origin is unreachable', () => {
  const { machine } = started();
  const lost = { error: Object.assign(new Error('no route'), { code: 'UNAVAILABLE' }) };
  const [download] = machine.step(0, { type: 'read', call: 1, path: '/f' });
  const [probe] = machine.step(0, done(download, lost));
  expect(machine.step(0, done(probe, lost))).toContainEqual({ type: 'connection', connected: false });
});

test.each([
  ['a blob belongs to one record', { path: '/g' }],
  ['a copy is the whole of a known version', { copy: { blob: 'c', size: 9, sha256: '' } }],
  ['never logged as a change', { unchecked: true, change: { stamp: 2, inDoubt: [] } }],
])('a store that breaks "%s" fails the invariants', (rule, flaw) => {
  const fact = { stamp: 1, learnedAt: 0, fromOrigin: true, file: { version: 'v1', size: 1, modifiedAt: 0 } };
  const record = { path: '/f', fact, copy: { blob: 'b', size: 1, sha256: '' } };
  const loaded = (files) => {
    const machine = cache('a');
    const [load] = machine.step(0, { type: 'start' });
    machine.step(0, done(load, { value: { ...decodeOfflineStore([]), files, blobs: ['b', 'c'] } }));
    return machine;
  };
  expect(loaded([record]).checkInvariants(0)).toBeGreaterThan(0);
  expect(() => loaded([record, { ...record, ...flaw }]).checkInvariants(0)).toThrow(rule);
});

describe('on the workbench', () => {
  /** `b` and `c` hold `/d/f`, and the origin is gone. */
  function outage() {
    const machines = { s: new SessionServer(), a: member('a'), b: member('b'), c: member('c') };
    const bench = new Workbench(machines, { files: { '/d/f': 'x' }, invariants: true }).start().run();
    for (const id of ['b', 'c']) bench.until(bench.call(id, { type: 'hoard', path: '/', priority: 1 }));
    bench.origin.reachable = false;
    return bench.forget();
  }

  /** Goes on until `a` has sent its first `fetch`. */
  function untilFetch(bench) {
    const call = bench.call('a', { type: 'read', path: '/d/f' });
    while (!bench.inFlight.some(({ message }) => message.type === 'fetch')) {
      expect(bench.perform() || bench.deliver()).toBe(true);
    }
    return call;
  }

  test('a tree is hoarded from members, with its listings', () => {
    const bench = outage();
    bench.until(bench.call('a', { type: 'hoard', path: '/d', priority: 1 }));
    bench.restart('a', cache('a'));
    expect(bench.until(bench.call('a', { type: 'list', path: '/d', partial: false }))).toMatchObject([
      { path: '/d/f' },
    ]);
    expect(read(bench, 'a', '/d/f')).toBe('x');
  });

  test.each([
    ['restarts', (bench) => bench.restart('b', member('b'))],
    ['restarts while the asker waits', (bench) => bench.perform('a') && bench.restart('b', member('b'))],
    ['changes the file', (bench) => bench.until(bench.call('b', { type: 'change', path: '/d/f' }), { except: ['a'] })],
  ])('the next holder takes over from one that %s after its offer', (_, mishap) => {
    const bench = outage();
    const call = untilFetch(bench);
    mishap(bench);
    expect(text(bench.until(call))).toBe('x');
    expect(bench.outputs).toContainEqual({ node: 'a', output: { type: 'compensated', path: '/d/f', from: 'c' } });
  });

  test('content that arrives before its receive task is performed is kept for it', () => {
    const bench = outage();
    const call = untilFetch(bench);
    bench.settle().perform('b');
    expect(text(bench.settle().until(call))).toBe('x');
  });
});

test('the bare machine forgets the oldest names beyond its limit, but no change', () => {
  const settings = { id: 'a', origin: 'o', writable: false, share: [], maxBytes: 100, run: 'r', maxKnownNames: 10 };
  const machine = new MissCompensation({ ...settings, leaseMs: 1000, timeoutMs: 3000, hoardWalkMs: 1000 });
  const files = [{ path: '/changed', change: { stamp: 1, inDoubt: [] } }];
  const erased = [];
  const step = (input) => {
    for (const { type, id, task } of machine.step(0, input)) {
      if (type !== 'task') continue;
      if (task.kind === 'erase') erased.push(task.key);
      const value = task.kind === 'load' ? { files, listings: [], hoards: [], blobs: [], damaged: [] } : undefined;
      step({ type: 'task-done', id, outcome: { value }, wallTime: 0 });
    }
  };
  step({ type: 'start' });
  for (let call = 0; call < 10; call++) step({ type: 'read', call, path: `/${call}` });
  expect(erased).toEqual(['offline/file/0', 'offline/file/1']);
  expect(machine.stats().changes).toBe(1);
});

test('a session server admits 256 members, and another once one has left', () => {
  const server = new SessionServer();
  const member = (n) => peerOf('offline-cache', `m${n}`);
  const join = (n) => server.step(0, { type: 'message', from: member(n), message: { type: 'join', origin: `o${n}` } });
  for (let n = 0; n < 256; n++) join(n);
  expect(join(256)).toEqual([{ type: 'send', to: member(256), message: { type: 'full' } }]);
  server.step(0, { type: 'peer-reset', peer: member(0) });
  expect(join(256)).toEqual([{ type: 'send', to: member(256), message: { type: 'roster', members: ['m256'] } }]);
});

test('a cache that is turned away asks again once a lease, however often its link is reset', () => {
  const settings = { id: 'a', origin: 'o', sessionServer: 's', share: [], maxBytes: 1, leaseMs: 1000, timeoutMs: 3000 };
  const machine = new MissCompensation(settings);
  const [{ to: server }] = machine.step(0, { type: 'start' });
  for (let i = 0; i < 3; i++) {
    machine.step(0, { type: 'peer-reset', peer: server });
    machine.step(0, { type: 'message', from: server, message: { type: 'full' } });
  }
  expect(machine.step(1000, { type: 'tick' })).toMatchObject([{ message: { type: 'join' } }]);
});
