import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { memoryStore } from '../../src/runtime/memory-store.js';
import { content, Mirror } from './mirror.js';

const tenant = new AsyncLocalStorage();
const TENANTS = Array.from({ length: 40 }, (_, index) => `t${index}`);

/** Each tenant has a file. There are more tenants than slots for fetches and stats, so most wait behind another's. */
async function mirrorOfTenants() {
  const files = Object.fromEntries(TENANTS.map((name) => [`/${name}`, content(6000)]));
  const mirror = new Mirror({ files, chunkMs: 1, record: false });
  const seen = [];
  const watch = (target, name, methods) => {
    for (const method of methods) {
      const original = target[method];
      target[method] = (key, ...rest) => {
        seen.push({ call: `${name}.${method}`, key, tenant: tenant.getStore() });
        return original(key, ...rest);
      };
    }
  };
  const store = { ...memoryStore() };
  watch(mirror.paced, 'origin', ['read', 'stat', 'list']);
  watch(store, 'store', ['read', 'write', 'delete']);
  await tenant.run('creator', () => mirror.start(['a'], { store }));
  const atStart = seen.splice(0);
  const asEach = (work) =>
    mirror.sim.until(Promise.all(TENANTS.map((name) => tenant.run(name, () => work(`/pub/${name}`)))));
  return { mirror, seen, atStart, asEach };
}

const summary = (seen) => [...new Set(seen.map(({ call, tenant }) => `${call} ${tenant}`))].sort();

test('polls, and the loading and saving of the tree, run in no caller’s context', async () => {
  const { atStart } = await mirrorOfTenants();
  expect(summary(atStart)).toEqual(['origin.list undefined', 'store.read undefined', 'store.write undefined']);
});

test('a fetch that others may join runs in no caller’s context, and so does a shared stat', async () => {
  const { mirror, seen, asEach } = await mirrorOfTenants();
  await asEach((path) => mirror.nodes.a.stat(path));
  await asEach((path) => mirror.fetch('a', path));
  expect(summary(seen.filter(({ call }) => call !== 'store.read'))).toEqual([
    'origin.read undefined',
    'origin.stat undefined',
    'store.write undefined',
  ]);
});

test('a private fetch runs in the context of its read, though it waited for another’s slot', async () => {
  const { mirror, seen, asEach } = await mirrorOfTenants();
  await asEach((path) => mirror.fetch('a', path, { start: 5000 }));
  expect(seen.map(({ key, tenant }) => `${key} ${tenant}`).sort()).toEqual(TENANTS.map((t) => `/${t} ${t}`).sort());
});

test('the version check that completes a range runs in the context of its read', async () => {
  const { mirror, seen, asEach } = await mirrorOfTenants();
  await asEach((path) => mirror.fetch('a', path, { end: 10 }));
  const stats = seen.filter(({ call }) => call === 'origin.stat').map(({ key, tenant }) => `${key} ${tenant}`);
  expect(stats.sort()).toEqual(TENANTS.map((t) => `/${t} ${t}`).sort());
});

test('a hit reads the store in the context of its read, whoever iterates the body', async () => {
  const { mirror, seen } = await mirrorOfTenants();
  await mirror.read('a', '/pub/t0');
  seen.length = 0;
  const { body } = await mirror.sim.until(tenant.run('reader', () => mirror.nodes.a.read('/pub/t0')));
  await mirror.sim.until(tenant.run('another', () => body.next()));
  expect(summary(seen)).toEqual(['store.read reader']);
});
