// Unit tests of the protocol alone: no transport, no timers, no promises.
// Run them with: node --import tsx examples/bare-machine/active-node-cache.test.ts
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ActiveNodeCache, createNameServer, type NameRequest, nameProtocol } from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

const LEASE_MS = 1000;
const common = { protocol: nameProtocol, leaseMs: LEASE_MS };
const originNode = () => new ActiveNodeCache({ ...common, id: 'origin', hasServer: true });
const toOrigin = (request: NameRequest) => ({ type: 'request', server: 'origin', request }) as const;
const LOOK_UP = toOrigin({ type: 'LOOKUP', name: '/printer' });
const ADD = toOrigin({ type: 'ADDNAME', name: '/printer', resource: '10.0.0.9' });

/** tab → region → origin. All three have cached that /printer does not exist. */
function pathWithCopies() {
  const machines = {
    origin: originNode(),
    region: new ActiveNodeCache({ ...common, id: 'region' }),
    tab: new ActiveNodeCache({ ...common, id: 'tab', nextHop: () => 'region' }),
  };
  // A server's node holds updates for its first lease, so let that pass.
  const bench = new Workbench(machines, { serve: createNameServer() }).start().run(LEASE_MS);
  assert.equal(bench.until(bench.call('tab', LOOK_UP)).type, 'NOTFOUND');
  return bench.run().forget();
}

test('an update takes away every copy on the path before the server sees it', () => {
  const bench = pathWithCopies();
  bench.until(bench.call('origin', ADD));
  assert.deepEqual(
    bench.transcript().map((line) => line.split(/ +/, 4).join(' ')),
    [
      'origin → region invalidate',
      'region → tab invalidate',
      'tab → region invalidated',
      'region → origin invalidated',
    ],
  );
  assert.deepEqual(bench.until(bench.call('tab', LOOK_UP)), { type: 'OK', resource: '10.0.0.9' });
});

test('a node that is cut off stops serving its copy before the update resolves', () => {
  const bench = pathWithCopies();
  const update = bench.call('origin', ADD);
  bench.run(LEASE_MS / 2, { except: ['tab'] });
  assert.deepEqual([update.state, bench.call('tab', LOOK_UP).value], ['pending', { type: 'NOTFOUND' }]);
  bench.until(update, { except: ['tab'] });
  assert.equal(bench.call('tab', LOOK_UP).state, 'pending');
});

test("a server's node that restarts has forgotten the copies, so it holds updates for a lease", () => {
  const bench = pathWithCopies().restart('origin', originNode());
  const restartedAt = bench.now;
  bench.until(bench.call('origin', ADD));
  assert.equal(bench.now - restartedAt, LEASE_MS);
  assert.deepEqual(bench.until(bench.call('tab', LOOK_UP)), { type: 'OK', resource: '10.0.0.9' });
});
