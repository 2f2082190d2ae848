import { createFileClient, createSiteServer, memoryNetwork, memoryStore } from 'covey-cache';
import { expect, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { keysOf } from '../../src/core/stores.js';
import { MAX_FILE_BYTES } from '../../src/final-writer/limits.js';
import { bytes, Sites } from './sites.js';

const transport = () => memoryNetwork().transport('a');

test.each(['', 'f', '/', '/a//b', '/a/../b', '/a/', '/a\0', 7, undefined])('the path %j is refused', async (path) => {
  const { a1 } = new Sites(['a1']).nodes;
  for (const call of [a1.open(path), a1.readFile(path), a1.writeFile(path, bytes('')), a1.remove(path)]) {
    await expect(call).rejects.toThrow(/^INVALID_ARGUMENT: path must be/);
  }
});

test('content must be bytes, and within the limit', async () => {
  const sites = await Sites.ready(['a1']);
  const huge = new Uint8Array(MAX_FILE_BYTES + 1);
  await expect(sites.nodes.a1.writeFile('/f', 'text')).rejects.toThrow(/data must be a Uint8Array/);
  await expect(sites.nodes.a1.writeFile('/f', huge)).rejects.toThrow(/^TOO_LARGE.*limit is 536870912/);
  const file = await sites.edit('a1', 'one');
  expect(() => file.write(huge)).toThrow(/^TOO_LARGE/);
  await sites.until(file.close());
  expect(() => file.write(bytes('late'))).toThrow(/^CLOSED/);
  expect(await sites.read('a1')).toBe('one');
});

test.each([
  [
    {
      links: [
        ['a', 'b', 1],
        ['c', 'd', 1],
      ],
    },
    /"a", unconnected to "c", "d"/,
  ],
  [{ links: [['b', 'c', 1]] }, /"a", unconnected to "b", "c"/],
  [{ links: [['a', 'a', 1]] }, /another site/],
  [{ links: [['a', 'b', -1]] }, /delay of links\[0\]/],
  [{ links: [['a', 'b']] }, /\[a, b, delayMs\]/],
  [{}, /links must be/],
  [{ links: [], ordering: 'first' }, /ordering must be/],
  [{ links: [], store: Promise.resolve() }, /Await it/],
])('a server refuses %j', (options, message) => {
  expect(() => createSiteServer({ transport: transport(), ...options })).toThrow(message);
});

test.each([{ server: undefined }, { copies: 0 }, { maxBytes: -1 }, { copy: 2 }])('a client refuses %j', (options) => {
  expect(() => createFileClient({ transport: transport(), server: 's', ...options })).toThrow(/^INVALID_ARGUMENT/);
});

test('servers that disagree on the ordering say so', async () => {
  const sites = new Sites(['a1', 'b1']);
  sites.start('b', { ordering: 'serial' });
  await expect(sites.settle()).rejects.toThrow(/other links or another ordering/);
});

test('a full disk fails the close, keeps the old version, and still lets the client read', async () => {
  const sites = await Sites.ready(['a1', 'a2']);
  await sites.write('a1', 'one');
  const store = memoryStore();
  let full = true;
  const write = (...args) => (full ? Promise.reject(new Error('ENOSPC')) : store.write(...args));
  sites.start('a2', { store: { ...store, write } });
  const file = await sites.edit('a2', 'two');
  await expect(sites.until(file.close())).rejects.toThrow(/ENOSPC.*old version stays/);
  expect([await sites.read('a1'), await sites.read('a2')]).toEqual(['one', 'one']);
  full = false;
  expect(await sites.until(file.close())).toMatchObject({ outcome: 'committed' });
});

test.each(['a1', 'a2'])('a copy that was cut short is not served to %s, but found elsewhere', async (reader) => {
  const sites = await Sites.ready(['a1', 'a2', 'b1']);
  await sites.write('a1', 'one');
  await sites.settle();
  await sites.read('b1');
  const store = sites.stores.a1;
  const [key] = await keysOf(store, 'file-client/');
  await store.write(key, (await collectBytes((await store.read(key)).body)).subarray(0, -1));
  expect(await sites.read(reader)).toBe('one');
  expect(sites.events).toEqual([{ at: 'a1', name: 'damaged', path: '/f' }]);
});

test('an aborted write that has no stamp changes nothing, and a closed client refuses calls', async () => {
  const sites = new Sites(['a1']);
  const controller = new AbortController();
  const writing = sites.nodes.a1.writeFile('/f', bytes('one'), { signal: controller.signal });
  await sites.simulation.run(100);
  controller.abort(new Error('enough'));
  await expect(writing).rejects.toThrow('enough');
  expect(await sites.read('a1')).toBeUndefined();
  await sites.until(sites.nodes.a1.close());
  await expect(sites.read('a1')).rejects.toThrow(/^CLOSED/);
});

test.each([
  ['open', (client, options) => client.open('/f', options)],
  ['readFile', (client, options) => client.readFile('/f', options)],
  ['writeFile', (client, options) => client.writeFile('/f', bytes('one'), options)],
  ['remove', (client, options) => client.remove('/f', options)],
  ['list', (client, options) => client.list('/', options)],
  ['close', async (client, options) => (await client.open('/f')).close(options)],
  [
    'close',
    async (client, options) => {
      const file = await client.open('/f');
      file.write(bytes('one'));
      return file.close(options);
    },
  ],
  ['createFileClient', async (_, options) => createFileClient({ transport: transport(), server: 's', ...options })],
  ['createSiteServer', async (_, options) => createSiteServer({ transport: transport(), links: [], ...options })],
])('%s refuses a misspelt option by name', async (name, call) => {
  const sites = await Sites.ready(['a1']);
  await expect(sites.until(call(sites.nodes.a1, { sigal: 1 }))).rejects.toThrow(`${name} has no option "sigal"`);
  expect(await sites.read('a1')).toBeUndefined();
});

test('an aborted signal stops a close, but does not hide that an earlier one was committed', async () => {
  const sites = await Sites.ready(['a1']);
  const signal = AbortSignal.abort(new Error('enough'));
  const file = await sites.edit('a1', 'one');
  await expect(file.close({ signal })).rejects.toThrow('enough');
  const committed = await sites.until(file.close());
  expect(await file.close({ signal })).toEqual({ outcome: 'committed', version: committed.version });
});
