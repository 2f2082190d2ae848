import { expect, test } from 'vitest';
import { bytes, LEASE_MS, Sites, withFile } from './sites.js';

test('a read never falls back to an older version, and a write replaces a lost file', async () => {
  const sites = await withFile(['a1', 'a2']);
  await sites.write('a2', 'two');
  sites.simulation.crash('a2');
  await expect(sites.read('a1')).rejects.toThrow(/UNAVAILABLE.*newest version.*writeFile/);
  expect(await sites.write('a1', 'three')).toBe('committed');
  expect(await sites.read('a1')).toBe('three');
});

test('a copy at another site serves when the writer is away', async () => {
  const sites = await withFile(['a1', 'b1', 'c1']);
  await sites.read('c1');
  sites.simulation.crash('a1');
  expect(await sites.read('b1')).toBe('one');
});

test('maxBytes evicts what others have, but neither own writes nor the last copy', async () => {
  const sites = await Sites.ready(['a1', 'a2', 'b1'], { client: { maxBytes: 4 } });
  for (const [id, path] of [
    ['a1', '/last'],
    ['a2', '/x'],
    ['a2', '/y'],
  ])
    await sites.write(id, 'abcd', path);
  await sites.settle();
  await sites.read('b1', '/last');
  sites.simulation.crash('a1');
  for (const path of ['/x', '/y']) await sites.read('b1', path);
  await sites.settle(3 * LEASE_MS);
  expect([sites.nodes.b1.stats().bytes, sites.nodes.a2.stats().bytes]).toEqual([4, 8]);
  expect(await sites.read('a2', '/last')).toBe('abcd');
});

test('close hands files off, to another site if need be, and says which nobody took', async () => {
  const sites = await withFile(['a1', 'a2', 'b1']);
  await sites.until(sites.nodes.a1.close());
  expect(sites.nodes.a2.stats().keptFiles).toBe(1);
  await sites.until(sites.nodes.a2.close());
  await sites.settle();
  expect(await sites.read('b1')).toBe('one');
  await sites.until(sites.nodes.b1.close());
  expect(sites.events).toEqual([{ at: 'b1', name: 'stranded', paths: ['/f'] }]);
});

test('close also hands off a copy that arrives while it is under way, if that is the last one', async () => {
  const sites = await withFile(['a1', 'a2', 'b1']);
  await sites.write('b1', 'keeps the departure going', '/own');
  await sites.settle();
  sites.nodes.b1.readFile('/f').catch(() => {});
  await sites.simulation.run(80);
  const { bytes: before } = sites.nodes.b1.stats();
  const closing = sites.nodes.b1.close();
  for (let ms = 0; ms < LEASE_MS && sites.nodes.b1.stats().bytes === before; ms++) await sites.simulation.run(1);
  sites.simulation.crash('a1');
  await sites.until(closing);
  await sites.settle(3 * LEASE_MS);
  expect([await sites.read('a2'), sites.events]).toEqual(['one', []]);
});

test('a close that the server may have published without answering counts as stranded', async () => {
  const sites = await withFile(['a1', 'a2']);
  const writing = sites.nodes.a1.writeFile('/new', bytes('two')).catch(({ message }) => message);
  await sites.simulation.run(2.5);
  sites.simulation.cut('a', 'a1');
  expect(await sites.until(writing)).toMatch(/may still take effect/);
  await sites.until(sites.nodes.a1.close());
  expect(sites.eventsNamed('stranded')).toMatchObject([{ paths: ['/f', '/new'] }]);
});

test.each(['latest-close', 'serial'])('%s: with two copies, a crash at any moment loses no file', async (ordering) => {
  for (let afterMs = 0.5; afterMs < 16; afterMs++) {
    const sites = await withFile(['a1', 'a2', 'a3'], { server: { ordering }, client: { copies: 2 } });
    let allowed = ['one', 'two'];
    void sites.nodes.a1.writeFile('/f', bytes('two')).then(() => allowed.shift());
    await sites.simulation.run(afterMs);
    sites.simulation.crash('a1');
    allowed = [...allowed];
    expect(allowed).toContain(await sites.read('a3'));
  }
});

test('a close fails, and changes nothing, where there are too few clients for its copies', async () => {
  const sites = await withFile(['a1', 'a2']);
  sites.start('a2', { copies: 3 });
  await expect(sites.write('a2', 'two')).rejects.toThrow(/copies is 3.*Nothing was changed/);
  expect(await sites.read('a2')).toBe('one');
});
