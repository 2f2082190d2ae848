import { AsyncLocalStorage } from 'node:async_hooks';
import { memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { bytes, group } from './group.js';

const tenant = new AsyncLocalStorage();
/** More than the queues in front of the origin and the store let through at once. */
const TENANTS = Array.from({ length: 50 }, (_, index) => `t${index}`);

/**
 * A cache, started during the request of "founder", whose slow origin and store note the tenant in whose context each of
 * their methods runs. Each tenant has a file in a directory of its own.
 */
async function watchedCache(id = 'a', world = group(Object.fromEntries(TENANTS.map((name) => [`/${name}/f`, name])))) {
  const { simulation, origin, start } = world;
  const seen = [];
  const watched = (adapter, methods) => {
    const slow =
      (method) =>
      async (subject, ...rest) => {
        seen.push({ method, subject, tenant: tenant.getStore() });
        await new Promise((resolve) => simulation.schedule(1, resolve));
        return adapter[method](subject, ...rest);
      };
    return { ...adapter, ...Object.fromEntries(methods.map((method) => [method, slow(method)])) };
  };
  const options = {
    origin: watched(origin, ['stat', 'list', 'read', 'write', 'remove']),
    store: watched(memoryStore(), ['read', 'write', 'delete']),
  };
  const { node } = await tenant.run('founder', () => start(id, options));
  const asEach = (act, names = TENANTS) =>
    simulation.until(Promise.all(names.map((name) => tenant.run(name, () => act(name)))));
  return { world, node, seen, asEach };
}

/** Each tenant made the same number of calls, and those that name a tenant's path ran in that tenant's context. */
function expectOwnContexts(seen) {
  for (const call of seen)
    expect(call.tenant, `${call.method} ${call.subject}`).toBe(
      call.subject.match(/\/(t\d+)(\/|$)/)?.[1] ?? call.tenant,
    );
  const counts = TENANTS.map((name) => seen.filter((call) => call.tenant === name).length);
  expect(seen.length).toBeGreaterThan(0);
  expect(counts).toEqual(TENANTS.map(() => seen.length / TENANTS.length));
}

test.each([
  ['readFile', (node, name) => node.readFile(`/${name}/f`)],
  ['list', (node, name) => node.list(`/${name}`)],
  ['hoard', (node, name) => node.hoard(`/${name}`)],
  ['writeFile', (node, name) => node.writeFile(`/${name}/f`, bytes('new'))],
  ['remove', (node, name) => node.remove(`/${name}/f`)],
  ['exportBundle', (node, name) => collectBytes(node.exportBundle([`/${name}`]))],
])('the origin and the store work for %s in the context of its caller', async (method, act) => {
  const { node, seen, asEach } = await watchedCache();
  seen.length = 0;
  // A write waits only briefly for the origin, so few enough are made at once that the log is sent in time.
  const width = ['writeFile', 'remove'].includes(method) ? 10 : TENANTS.length;
  for (let first = 0; first < TENANTS.length; first += width) {
    await asEach((name) => act(node, name), TENANTS.slice(first, first + width));
  }
  expectOwnContexts(seen);
});

test("the loading of the store, probes and a later replay of the log run in no caller's context", async () => {
  const { world, node, seen, asEach } = await watchedCache();
  expect(new Set(seen.map((call) => call.tenant))).toEqual(new Set([undefined]));
  world.origin.reachable = false;
  await asEach((name) => node.writeFile(`/${name}/new`, bytes(name)));
  expect(new Set(seen.filter((call) => call.subject === '/').map((call) => call.tenant))).toEqual(new Set([undefined]));
  world.origin.reachable = true;
  seen.length = 0;
  await asEach(() => node.reintegrate(), ['t0']);
  expect(world.origin.counts.writes).toBe(TENANTS.length);
  expect(new Set(seen.map((call) => call.tenant))).toEqual(new Set([undefined]));
});

test('reads that share one look at a file run it in the context of none of them', async () => {
  const { node, seen, asEach } = await watchedCache();
  await asEach(() => node.readFile('/t0/f'), ['t0', 't1', 't2']);
  expect(seen.filter((call) => call.subject === '/t0/f')).toMatchObject([
    { method: 'read', tenant: 't0' },
    { method: 'stat', tenant: undefined },
  ]);
});

test("a borrowed file is stored in the asker's context, and lent in no caller's", async () => {
  const holder = await watchedCache('b');
  const asker = await watchedCache('a', holder.world);
  await holder.asEach(() => holder.node.hoard('/'), ['owner']);
  holder.world.origin.reachable = false;
  holder.seen.length = asker.seen.length = 0;
  await asker.asEach((name) => asker.node.readFile(`/${name}/f`));
  expectOwnContexts(asker.seen.filter((call) => call.method === 'write'));
  expect(holder.seen.map((call) => call.tenant)).toEqual(TENANTS.map(() => undefined));
});

test("a bundle's callbacks and source run in the context of the call, whoever reads the stream", async () => {
  const from = await watchedCache('b');
  const to = await watchedCache('a', from.world);
  const heard = [];
  const note = (name) => () => void heard.push([name, tenant.getStore()]);
  const bundles = new Map();
  await from.asEach(async (name) => {
    const stream = from.node.exportBundle([`/${name}`], { onProgress: note(name) });
    bundles.set(name, await tenant.run('reader', () => collectBytes(stream)));
  });
  from.world.origin.reachable = false;
  to.seen.length = 0;
  await to.asEach((name) => {
    function* source() {
      note(name)();
      yield bundles.get(name);
    }
    return to.node.importBundle(source(), { onProgress: note(name) });
  });
  expect(heard.length).toBeGreaterThan(2 * TENANTS.length);
  expect(heard.filter(([name, actual]) => name !== actual)).toEqual([]);
  expectOwnContexts(to.seen.filter((call) => call.method === 'write'));
});
