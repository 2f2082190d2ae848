import { ActiveNodeCache, createNameServer, nameProtocol } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';
import { describe, expect, test } from 'vitest';

const machine = (id, settings = {}) => new ActiveNodeCache({ id, protocol: nameProtocol, ...settings });
const LOOK_UP = { type: 'request', server: 's', request: { type: 'LOOKUP', name: '/x' } };
const ADD = { type: 'request', server: 's', request: { type: 'ADDNAME', name: '/x', resource: 'r' } };

function pair(options = { serve: createNameServer() }) {
  const machines = { s: machine('s', { hasServer: true }), a: machine('a') };
  return { ...machines, bench: new Workbench(machines, { invariants: true, ...options }).start() };
}

describe('settings', () => {
  test("id and protocol are enough, and the times default to the facade's", () => {
    const { a, bench } = pair();
    expect(a.kind).toBe('active-node');
    expect([bench.until(bench.call('a', ADD)), bench.now]).toEqual([{ type: 'OK' }, 5000]);
    expect(() => bench.until(bench.call('a', LOOK_UP), { except: ['s'] })).toThrow(/TIMEOUT.*in 15000 ms/);
  });

  test('the grace period counts from startedAt, or without it from the first step', () => {
    const servedAt = (settings) => {
      const bench = new Workbench({ s: machine('s', { hasServer: true, ...settings }) }, { serve: createNameServer() });
      bench.advance(2000).start().advance(1000).until(bench.call('s', ADD));
      return bench.now;
    };
    expect([{}, { startedAt: 0 }, { startedAt: -Infinity }].map(servedAt)).toEqual([7000, 5000, 3000]);
  });

  test.each([
    [{ leaseMS: 1 }, /ActiveNodeCache has no option "leaseMS"/],
    [{ id: '' }, /id must be/],
    [{ protocol: {} }, /protocol must be/],
    [{ startedAt: Number.NaN }, /startedAt must be/],
    [{ leaseMs: 0 }, /leaseMs must be/],
    [{ hasServer: 'yes' }, /hasServer must be/],
    [{ nextHop: 'b' }, /nextHop must be/],
    [{ tuning: { hitsToSpread: 1, sprad: 1 } }, /tuning has no option "sprad"/],
    [{ runFor: 1 }, /runFor must be/],
    [{ doubtMs: -1 }, /doubtMs must be/],
    [{ maxBytes: 0.5 }, /maxBytes must be/],
  ])('%j is refused', (settings, message) => {
    expect(() => machine('a', settings)).toThrow(message);
  });
});

test('each result names its command', () => {
  const { bench } = pair();
  const calls = [bench.call('a', LOOK_UP), bench.call('s', { type: 'invalidate', scope: '/x' })];
  bench.run(5000);
  expect(bench.outputs.map(({ output }) => output).filter(({ type }) => type === 'resolve')).toEqual([
    { type: 'resolve', call: calls[0].id, command: 'request', value: { type: 'NOTFOUND' } },
    { type: 'resolve', call: calls[1].id, command: 'invalidate', value: undefined },
  ]);
});

/** All that can be seen of a read, an update and a read, with `disturb` run on both machines before each event. */
function story(disturb) {
  const { s, a, bench } = pair();
  for (const command of [LOOK_UP, ADD, LOOK_UP]) {
    const call = bench.call('a', command);
    while (call.state === 'pending') {
      for (const each of [s, a]) disturb(each, bench.now);
      if (!bench.perform() && !bench.deliver()) bench.advance(500);
    }
  }
  return [bench.transcript(), bench.outputs, s.stats(), a.stats(), s.deadline, a.deadline];
}

test.each([
  [{ type: 'reqest' }, '"reqest" is not a known input of ActiveNodeCache'],
  [{ type: 'message', from: 'a', message: { type: 'replay', id: 1 } }, '"replay" is not a known message'],
])('the unknown input %j throws and changes nothing', (input, message) => {
  const disturbed = story((each, now) => expect(() => each.step(now + 1e6, input)).toThrow(message));
  expect(disturbed).toEqual(story(() => {}));
});

test('queries change nothing', () => {
  const disturbed = story((each, now) => {
    each.stats();
    expect(each.checkInvariants(now + 1e6)).toBeGreaterThan(0);
  });
  expect(disturbed).toEqual(story(() => {}));
});

test('an answer to a job that was never given out does not complete an update that is still held', () => {
  const { bench } = pair();
  const update = bench.call('s', ADD);
  for (let job = 0; job < 10; job++) bench.step('s', { type: 'served', job, reply: { type: 'OK' } });
  expect(update.state).toBe('pending');
  bench.until(update);
  expect(bench.until(bench.call('a', LOOK_UP))).toEqual({ type: 'OK', resource: 'r' });
});

test('a lookup that times out leaves no task behind, and its late reply is not cached', () => {
  const { s, bench } = pair();
  const lookup = bench.call('s', LOOK_UP);
  bench.advance(15_000).perform();
  expect([lookup.error.code, s.stats().entries]).toEqual(['TIMEOUT', 0]);
});

test.each([
  [{}, /the workbench has no server. Give it a serve option/],
  [{ serve: (request, server) => JSON.parse(server + request.name) }, /UNAVAILABLE: the server "s" failed: .*s\/x/],
])('on a workbench, a server that is missing or throws fails the call', (options, message) => {
  const { bench } = pair(options);
  expect(() => bench.until(bench.call('a', LOOK_UP))).toThrow(message);
});
