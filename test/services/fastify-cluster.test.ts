import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { ProductTable } from '../../examples/fastify-cluster/database.js';

async function databaseFile() {
  const folder = await mkdtemp(join(tmpdir(), 'covey-shop-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  return join(folder, 'shop.db');
}

test('the workers agree after every write, and sell no item twice', async () => {
  const file = await databaseFile();
  const primary = spawn(process.execPath, ['--import', 'tsx', 'examples/fastify-cluster/main.ts', file, '0']);
  onTestFinished(() => void primary.kill('SIGKILL'));
  const errors = text(primary.stderr);
  const [url] = await Promise.race([
    once(primary.stdout, 'data'),
    errors.then((why) => Promise.reject(new Error(why))),
  ]);

  /** On a new connection each time, so that the workers take turns. */
  async function call(method, path, body) {
    const headers = body ? { 'content-type': 'application/json' } : {};
    const sent = request(String(url).trim() + path, { method, headers, agent: false }).end(JSON.stringify(body));
    const [reply] = await once(sent, 'response');
    return {
      status: reply.statusCode,
      worker: reply.headers['x-worker'],
      body: JSON.parse((await text(reply)) || '0'),
    };
  }
  async function fromBoth(path) {
    const replies = new Map();
    while (replies.size < 2) await call('GET', path).then((reply) => replies.set(reply.worker, reply));
    return [...replies.values()];
  }

  expect(await fromBoth('/products/tea')).toMatchObject([{ status: 404 }, { status: 404 }]);
  for (let stock = 1; stock <= 5; stock++) {
    const body = { name: "'; DROP TABLE products; --", stock };
    expect((await call('PUT', '/products/tea', body)).status).toBe(204);
    expect(await fromBoth('/products/tea')).toMatchObject([{ body }, { body }]);
  }
  const sales = await Promise.all(Array.from({ length: 12 }, () => call('POST', '/products/tea/sales')));
  expect(sales.map(({ status }) => status).sort()).toEqual([...Array(5).fill(200), ...Array(7).fill(409)]);
  expect((await call('PUT', '/products/tea', { name: 'tea', stock: -1 })).status).toBe(400);

  await call('PUT', '/products/cup', { name: 'cup', stock: 1 });
  await fromBoth('/products/cup');
  await call('DELETE', '/products/cup');
  expect(await fromBoth('/products/cup')).toMatchObject([{ status: 404 }, { status: 404 }]);
  for (const { body } of await fromBoth('/stats')) expect(body.localHits + body.peerHits).toBeGreaterThan(0);

  primary.kill('SIGTERM');
  expect(await once(primary, 'exit')).toEqual([0, null]);
  expect(await errors).toBe('');
  using table = new ProductTable(file);
  expect([table.read('tea').stock, table.read('cup')]).toEqual([0, undefined]);
});

test('the database refuses a stalled write, even after a delete', async () => {
  using table = new ProductTable(await databaseFile());
  // Too large for a double to tell from its neighbours.
  const fence = 2n ** 60n;
  table.write('tea', { name: 'new', stock: 1 }, fence + 1n);
  expect(() => table.write('tea', { name: 'stalled', stock: 1 }, fence)).toThrow(/a later write/);
  expect(table.read('tea').name).toBe('new');
  table.write('tea', undefined, fence + 2n);
  expect(() => table.write('tea', { name: 'stalled', stock: 1 }, fence + 1n)).toThrow(/a later write/);
  expect(table.read('tea')).toBeUndefined();
});
