import { FinalWriter, peerOf, SiteServer } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { describe, expect, test } from 'vitest';
import { bytes, text } from './sites.js';

const client = (settings) => new FinalWriter({ server: 's', ...settings });
const server = (settings) => new SiteServer({ id: 's', links: [], ...settings });
const writing = (content, path = '/f') => ({ type: 'write', path, data: bytes(content), blind: true, base: undefined });
const write = (bench, id, content, path) => bench.until(bench.call(id, writing(content, path)));
const open = (bench, id, path = '/f') => bench.until(bench.call(id, { type: 'open', path }));
const read = (bench, id, path) => text(open(bench, id, path).data);

function site(serverSettings, clientSettings) {
  const machines = { s: server(serverSettings), a: client(clientSettings), b: client(clientSettings) };
  return { machines, bench: new Workbench(machines, { invariants: true }).start() };
}

describe('settings', () => {
  test('only the ids and links are required, and the rest are as in the facades', () => {
    const { machines, bench } = site();
    expect([machines.s.kind, machines.a.kind]).toEqual(['site-server', 'file-client']);
    expect(write(bench, 'a', 'one').outcome).toBe('committed');
    expect([bench.now, machines.b.stats().files]).toEqual([5000, 0]);
    const cutOff = bench.call('b', { type: 'list', path: '/' });
    expect(() => bench.until(cutOff, { except: ['s'] })).toThrow(/"s" does not answer/);
    expect(bench.now).toBe(20_000);
  });

  test('all of them may be given', () => {
    const common = { run: 7, leaseMs: 100, timeoutMs: 300 };
    const { machines, bench } = site(
      { ...common, ordering: 'serial', keepRemovedMs: 0, durable: true },
      { ...common, maxBytes: 0, copies: 2 },
    );
    write(bench, 'a', 'one');
    expect([bench.now, machines.b.stats().keptFiles, open(bench, 'b').version.stamp.run]).toEqual([100, 1, 7]);
  });

  test.each([
    [client, { copy: 2 }, 'FinalWriter has no option "copy"'],
    [client, { server: undefined }, 'server must be'],
    [client, { run: 0.5 }, 'run must be'],
    [client, { leaseMs: 0 }, 'leaseMs must be'],
    [server, { lease: 2 }, 'SiteServer has no option "lease"'],
    [server, { id: '' }, 'id must be'],
    [server, { links: undefined }, 'links must be'],
    [server, { durable: 'yes' }, 'durable must be'],
  ])('a wrong one is refused by name: %#', (make, settings, message) => {
    expect(() => make(settings)).toThrow(message);
  });
});

/** Everything that a site does, with `disturb` run at each of several stages. */
function history(disturb) {
  const { machines, bench } = site();
  for (const [id, command] of [
    ['a', writing('one')],
    ['b', { type: 'open', path: '/f' }],
    ['a', writing('two')],
  ]) {
    const call = bench.call(id, command);
    disturb(machines, bench.now);
    bench.until(call);
    disturb(machines, bench.now);
  }
  return [bench.transcript({ filter: () => true }), bench.outputs, bench.now];
}

test('an unknown input or message throws, and changes nothing', () => {
  const disturbed = history(({ s, a }, now) => {
    for (const [machine, from] of [
      [s, peerOf('file-client', 'a')],
      [a, peerOf('site-server', 's')],
    ]) {
      expect(() => machine.step(now, { type: 'opne', call: 1 })).toThrow('"opne" is not a known input');
      expect(() => machine.step(now, { type: 'message', from, message: { type: 'fecth' } })).toThrow(
        '"fecth" is not a known message',
      );
    }
  });
  expect(disturbed).toEqual(history(() => {}));
});

test('a query changes nothing', () => {
  const disturbed = history((machines, now) => {
    for (const machine of Object.values(machines)) {
      machine.stats();
      expect(machine.checkInvariants(now + 1e9)).toBeGreaterThan(0);
    }
  });
  expect(disturbed).toEqual(history(() => {}));
});

test('a message from the wrong kind of node is ignored', () => {
  const { machines, bench } = site();
  write(bench, 'a', 'one');
  const { stamp } = open(bench, 'a').version;
  expect(
    machines.a.step(bench.now, { type: 'message', from: 'b', message: { type: 'forget', path: '/f', stamp } }),
  ).toEqual([]);
  expect(
    machines.s.step(bench.now, { type: 'message', from: 't', message: { type: 'list', path: '/', id: 1 } }),
  ).toEqual([]);
});

test('a transfer that is no content, or is too large, is refused', () => {
  const version = { stamp: { time: 1, site: 's', run: 1 }, size: 2 ** 40, modifiedAt: 0, ancestors: [] };
  const huge = { type: 'content', path: '/f', id: 1, version, role: 'backup', provisional: false };
  for (const header of [{ type: 'watch' }, huge]) {
    expect(client().step(0, { type: 'arriving', from: 'b', transfer: 3, header })).toEqual([
      { type: 'refuse', transfer: 3 },
    ]);
  }
});

test('each result names its command', () => {
  const { bench } = site();
  write(bench, 'a', 'one');
  open(bench, 'a');
  for (const command of [{ type: 'list', path: '/' }, { type: 'leave' }]) bench.until(bench.call('a', command));
  expect(bench.outputs.flatMap(({ output }) => output.command ?? [])).toEqual(['write', 'open', 'list', 'leave']);
});

describe('wall time', () => {
  function modifiedAt(...inputs) {
    const bench = new Workbench({ s: server(), a: client() }).step('a', { type: 'start', copies: [] });
    for (const input of inputs) bench.step('s', input);
    write(bench, 'a', 'one');
    return open(bench, 'a').version.modifiedAt;
  }

  test('that of start advances with now', () => expect(modifiedAt({ type: 'start', wallTime: 70_000 })).toBe(75_000));

  test('a reading holds until the next one', () => {
    expect(modifiedAt({ type: 'start', wallTime: 70_000 }, { type: 'wall-time', wallTimeMs: 9 })).toBe(9);
  });

  test('a server works without any', () => expect(modifiedAt({ type: 'start' })).toBe(0));
});

describe('restarts', () => {
  test.each(['latest-close', 'serial'])('%s: a client keeps its copies, and saves new ones beside them', (ordering) => {
    const { bench } = site({ ordering });
    write(bench, 'a', 'one');
    bench.restart('a', client());
    write(bench, 'a', 'other', '/g');
    expect([read(bench, 'b'), read(bench, 'b', '/g')]).toEqual(['one', 'other']);
  });

  test('a client that is given no incarnation reuses no key in its store', () => {
    const saves = (copies) => {
      const bench = new Workbench({ s: server(), a: client() })
        .step('s', { type: 'start' })
        .step('a', { type: 'start', copies });
      write(bench, 'a', 'one', `/${copies.length}`);
      return bench.outputs.flatMap(({ output }) => (output.type === 'save' ? output.copy : []));
    };
    const [first] = saves([]);
    expect(saves([first])[0].key).not.toBe(first.key);
  });

  test.each([
    [true, 1],
    [false, 0],
  ])('a server with durable: %s remembers %i files', (durable, entries) => {
    const { bench } = site({ durable });
    write(bench, 'a', 'one');
    const before = open(bench, 'a').version.stamp;
    const restarted = server({ durable });
    bench.restart('s', restarted);
    expect(restarted.stats().entries).toBe(entries);
    write(bench, 'b', 'two');
    expect(open(bench, 'a').version.stamp.run).not.toBe(before.run);
  });

  test('a server that is not durable asks for no save, even after a loaded input', () => {
    const { bench } = site();
    bench.step('s', { type: 'loaded', files: [], progress: [] });
    write(bench, 'a', 'one');
    expect(bench.outputs.filter(({ node }) => node === 's')).toEqual([]);
  });
});

test('the invariants catch two copies under one key', () => {
  const version = { stamp: { time: 1, site: 's', run: 1 }, size: 1, modifiedAt: 0, ancestors: [] };
  const copies = ['/f', '/g'].map((path) => ({ key: 'k', path, version, role: 'author', provisional: false }));
  const machine = client();
  machine.step(0, { type: 'start', copies });
  expect(() => machine.checkInvariants(0)).toThrow('no two copies have the same key');
});
