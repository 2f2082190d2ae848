import { AsyncLocalStorage } from 'node:async_hooks';
import { createActiveNode } from 'covey-cache';
import { Simulation } from 'covey-cache/testing';
import { afterAll, expect, test } from 'vitest';

const tenant = new AsyncLocalStorage();
const who = () => tenant.getStore() ?? 'nobody';
afterAll(() => tenant.disable());

/** A request is a key to read, or `{ set: key }`. The server answers with the context that it runs in. */
const protocol = {
  reads: (request) => (typeof request === 'string' ? request : undefined),
  changes: (request) => (request.set ? [request.set] : []),
  lifetimeMs: () => Infinity,
};

test("the server runs in the context of a call on its own node, and in none for another node's", async () => {
  const simulation = new Simulation();
  const start = (id, options) => createActiveNode({ ...simulation.start(id).options, protocol, ...options });
  const [server, client] = tenant.run('creator', () => [start('s', { serve: who }), start('a')]);
  // The updates are held for a lease, so a timer wakes both at once.
  const replies = Promise.all([
    tenant.run('first', () => server.request('s', { set: 'x' })),
    tenant.run('second', () => server.request('s', { set: 'y' })),
    tenant.run('reader', () => server.request('s', 'z')),
    tenant.run('remote', () => client.request('s', 'w')),
  ]);
  expect(await simulation.until(replies)).toEqual(['first', 'second', 'reader', 'nobody']);
});

/** Nodes whose protocol methods and `nextHop` note the contexts that they run in, by node, method and subject. */
function observed() {
  const simulation = new Simulation();
  const seen = {};
  function start(id, { via, ...options } = {}) {
    const note = (method, subject, result) => {
      const name = `${id} ${method} ${subject.set ?? subject}`;
      seen[name] = [...(seen[name] ?? []), who()];
      return result;
    };
    const noting = {
      reads: (request) => note('reads', request, protocol.reads(request)),
      changes: (request) => note('changes', request, protocol.changes(request)),
      lifetimeMs: (_reply, request) => note('lifetimeMs', request, request === 'private' ? 0 : Infinity),
      dependsOn: (_reply, request) => note('dependsOn', request, []),
      outcome: (_reply, request) => note('outcome', request, 'applied'),
      adapt: (reply, request) => note('adapt', request, reply),
    };
    const nextHop = (server) => note('nextHop', server, via ?? server);
    const all = { ...simulation.start(id).options, protocol: noting, nextHop, ...options };
    return tenant.run('creator', () => createActiveNode(all));
  }
  const ask = (node, requests) =>
    Promise.all(Object.entries(requests).map(([name, request]) => tenant.run(name, () => node.request('s', request))));
  return { simulation, seen, start, ask };
}

test('adapt runs in the context of each caller, also when one reply wakes several', async () => {
  const { simulation, seen, start, ask } = observed();
  start('s', { serve: who });
  const client = start('a');
  await simulation.until(ask(client, { first: 'k', second: 'k' }));
  await simulation.until(ask(client, { hit: 'k' }));
  expect(seen['a adapt k']).toEqual(['first', 'second', 'hit']);
  expect([seen['s reads k'], seen['s lifetimeMs k']]).toEqual([['nobody'], ['nobody']]);
});

test("the methods that read the server's reply run in the context of the call that it is for", async () => {
  const { simulation, seen, start, ask } = observed();
  await simulation.until(ask(start('s', { serve: who }), { reader: 'k', first: { set: 'x' }, second: { set: 'y' } }));
  expect(seen).toMatchObject({
    's lifetimeMs k': ['reader'],
    's dependsOn k': ['reader'],
    's outcome x': ['first'],
    's outcome y': ['second'],
  });
});

test("a call that must ask again after another's private reply does so in its own context", async () => {
  const { simulation, seen, start, ask } = observed();
  const [server, client] = [start('s', { serve: who }), start('a')];
  expect(await simulation.until(ask(server, { first: 'private', second: 'private' }))).toEqual(['first', 'second']);
  expect(seen['s reads private']).toEqual(['first', 'first', 'second', 'second']);
  await simulation.until(ask(client, { first: 'private', second: 'private' }));
  expect(seen['a nextHop s']).toEqual(['first', 'second', 'second']);
});

test("nextHop runs in no caller's context for a request that several calls share", async () => {
  const { simulation, seen, start, ask } = observed();
  start('s', { serve: () => simulation.sleep(100).then(() => 'reply') });
  start('m');
  const replies = ask(start('a', { via: 'm' }), { first: 'k', second: 'k' });
  simulation.schedule(50, () => start('m'));
  await simulation.until(replies);
  expect(seen['a nextHop s']).toEqual(['first', 'second', 'nobody']);
});
