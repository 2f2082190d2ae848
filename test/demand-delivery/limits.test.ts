import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { DemandDelivery } from '../../src/demand-delivery/index.js';
import { MAX_BACKLOG_BYTES } from '../../src/link/limits.js';
import { content, LEASE_MS, Mirror, PIECE_BYTES, POLL_MS } from './mirror.js';

/** Four times the default `timeoutMs`. */
const LISTING_MS = 12 * LEASE_MS;

function machine() {
  const limits = { maxBytes: 1e9, leaseMs: LEASE_MS, timeoutMs: 3 * LEASE_MS };
  return new DemandDelivery({ id: 'a', directories: ['dir'], mounts: { '/': 'origin' }, ...limits });
}

describe('a listing that outlasts its time', () => {
  test('is given longer at each poll, and keeps what it needed', async () => {
    const mirror = new Mirror({ files: { '/large/x': '' } });
    mirror.paced.list = async (path) => {
      if (path === '/large') await mirror.sim.sleep(3 * LISTING_MS);
      return mirror.origin.list(path);
    };
    await mirror.start(['a']);
    await mirror.settle(6 * LISTING_MS + 3 * POLL_MS);
    expect(await mirror.names('a', '/pub/large')).toEqual(['x']);
    mirror.origin.put('/large/y', '');
    await mirror.settle(3 * LISTING_MS + POLL_MS);
    expect([await mirror.names('a', '/pub/large'), mirror.warnings.length]).toEqual([['x', 'y'], 2]);
  });

  test('but not one that fails for another reason', async () => {
    const mirror = new Mirror();
    mirror.origin.reachable = false;
    await mirror.start([]);
    await mirror.poll();
    mirror.paced.list = () => new Promise(() => {});
    await mirror.settle(POLL_MS + LISTING_MS);
    expect(mirror.warnings.at(-1)).toContain(`within ${LISTING_MS} ms`);
  });
});

test('files that are found at a start evict nothing, though each alone would fit', async () => {
  const files = { '/read': content(3000), '/x.iso': content(5000), '/y.iso': content(5000) };
  const mirror = await new Mirror({ files, chunkMs: 1 }).start(['a']);
  await mirror.read('a', '/pub/read');
  mirror.edge('a', { maxBytes: 10_000, prefetch: { patterns: ['*.iso'] } });
  await mirror.settle(5 * LEASE_MS);
  expect(mirror.nodes.a.status()).toMatchObject({ files: 2, bytes: 8000, evictions: 0 });
  expect([mirror.paced.open, mirror.warnings]).toEqual([0, []]);
});

test('an edge that has never reached a directory server says so, once', async () => {
  const mirror = new Mirror();
  const events = [];
  mirror.edge('a', { directories: ['dir', 'other'] }).on('stale', ({ stale }) => events.push(stale));
  await mirror.settle(20 * LEASE_MS);
  expect(events).toEqual([true]);
  mirror.directory();
  await mirror.settle(5 * LEASE_MS);
  expect(events).toEqual([true, false]);
});

test('a full edge announces its most recent files, and no more than a session can queue', () => {
  const edge = machine();
  const version = 'v'.repeat(4000);
  const copies = Array.from({ length: 35_000 }, (_, id) => {
    const info = { path: `/${id}`, kind: 'file', size: 0, modifiedAt: 0, version };
    return { id, origin: 'origin', info, digests: new Uint8Array(0) };
  });
  edge.step(0, { type: 'start', copies });
  const outputs = edge.step(0, { type: 'peer-up', peer: 'b', incarnation: 1 });
  const paths = outputs.flatMap(({ message }) => message.files ?? []).map(({ path }) => path);
  expect(paths.length * version.length).toBeLessThan(MAX_BACKLOG_BYTES);
  expect(paths).toContain('/34999');
});

test('an edge does not remember for ever each neighbour that has gone', () => {
  const edge = machine();
  const [{ to: from }] = edge.step(0, { type: 'start', copies: [] });
  for (let i = 0; i < 5000; i++) edge.step(0, { type: 'peer-reset', peer: `gone${i}`, closed: true });
  edge.step(0, { type: 'message', from, message: { type: 'roster', edges: [], ready: true } });
  const wouldAsk = (neighbour, fetch) => {
    const want = { path: '/f', origin: 'origin', version: 'v', start: 0, whole: true };
    const [{ to, message }] = edge.step(0, { type: 'find-source', call: fetch, fetch, want });
    const reply = { type: 'claim-reply', id: message.id, path: '/f', edge: neighbour, ticket: fetch };
    return edge.step(0, { type: 'message', from: to, message: reply })[0].to === neighbour;
  };
  expect([wouldAsk('gone0', 1), wouldAsk('gone4999', 2)]).toEqual([true, false]);
});

test('stalled readers give up an origin’s last connections to a miss that waits, and resume later', async () => {
  const large = content(20_000);
  const mirror = new Mirror({ files: { '/x': large, '/y': large, '/small': 'small' } });
  const { read } = mirror.paced;
  mirror.paced.read = async (path, options) => {
    while (mirror.paced.open >= 2) await mirror.sim.sleep(10);
    return read(path, options);
  };
  await mirror.start(['a'], { maxBytes: 1000 });
  const stalled = await mirror.sim.until(Promise.all(['/pub/x', '/pub/y'].map((path) => mirror.nodes.a.read(path))));
  await mirror.settle();
  expect([mirror.paced.open, await mirror.text('a', '/pub/small')]).toEqual([2, 'small']);
  for (const { body } of stalled) expect(await mirror.sim.until(collectBytes(body))).toEqual(large);
});

test('a machine takes one step for each piece of a fetch or a read, however small the chunks, and a hit takes two', async () => {
  const mirror = await new Mirror({ files: { '/f': content(20 * PIECE_BYTES) }, chunkBytes: 16 }).start(['a']);
  const step = vi.spyOn(DemandDelivery.prototype, 'step');
  onTestFinished(() => step.mockRestore());
  const count = (type) => step.mock.calls.filter(([, input]) => input.type === type).length;
  await mirror.read('a', '/pub/f');
  expect(count('piece-received')).toBe(20);
  expect(step.mock.calls.length).toBeLessThan(2 * 20 + 20);
  step.mockClear();
  await mirror.read('a', '/pub/f');
  expect(step.mock.calls.map(([, input]) => input.type)).toEqual(['open', 'delivered']);
});
