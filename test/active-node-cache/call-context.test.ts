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
