import { expect, test } from 'vitest';
import { bytes, text, withFile } from './sites.js';

test('a close beats the version that it opened however slow its clock, and the skew is reported', async () => {
  const sites = await withFile(['a1', 'b1']);
  sites.simulation.setWallOffset('b', -3_600_000);
  expect(await sites.until((await sites.edit('b1', 'two')).close())).toMatchObject({ outcome: 'committed' });
  await sites.settle();
  expect(await sites.read('a1')).toBe('two');
  expect(sites.events).toEqual([{ at: 'a', name: 'clock-skew', peer: 'b', offsetMs: expect.closeTo(-3_600_000, -3) }]);
});

test('when two closes cross, one survives and the other comes back to its writer', async () => {
  const sites = await withFile(['a1', 'b1']);
  const files = [await sites.edit('a1', 'from a'), await sites.edit('b1', 'from b')];
  const [lost, won] = await sites.until(Promise.all(files.map((file) => file.close())));
  await sites.settle();
  expect([await sites.read('a1'), await sites.read('b1')]).toEqual(['from b', 'from b']);
  const event = { at: 'a1', name: 'superseded', path: '/f', version: lost.version, by: won.version };
  expect(sites.events).toEqual([{ ...event, mine: bytes('from a') }]);
});

test('a close that is beaten before it is answered gets its data back as its result', async () => {
  const sites = await withFile(['a1', 'a2']);
  const files = [await sites.edit('a1', 'first'), await sites.edit('a2', 'second')];
  const results = await sites.until(Promise.all(files.map((file) => file.close())));
  expect(results).toMatchObject([{ outcome: 'superseded', mine: bytes('first') }, { outcome: 'committed' }]);
  expect(sites.events).toEqual([]);
});

test('a write that was built upon is not reported, even to a writer who missed the steps between', async () => {
  const sites = await withFile(['a1', 'b1', 'c1']);
  await sites.read('b1');
  sites.simulation.crash('a1');
  for (const id of ['b1', 'c1']) {
    await sites.until((await sites.edit(id, id)).close());
    await sites.settle();
  }
  sites.start('a1');
  expect(await sites.read('a1')).toBe('c1');
  expect(sites.events).toEqual([]);
});

test('if the client that is fetching for its site dies, the next takes over', async () => {
  const sites = await withFile(['a1', 'b1', 'b2']);
  void sites.nodes.b1.readFile('/f');
  await sites.simulation.run(10);
  sites.simulation.crash('b1');
  expect(await sites.read('b2')).toBe('one');
});

test('content that an invalidation has overtaken serves only the opens from before', async () => {
  const latencyMs = (from, to) => (from === 'a1' && to === 'b1' ? 200 : from[0] === to[0] ? 1 : 50);
  const sites = await withFile(['a1', 'a2', 'b1'], { network: { latencyMs } });
  const before = sites.nodes.b1.readFile('/f');
  await sites.simulation.run(60);
  await sites.write('a2', 'two');
  await sites.simulation.run(60);
  const after = sites.nodes.b1.readFile('/f');
  expect((await sites.until(Promise.all([before, after]))).map(text)).toEqual(['one', 'two']);
});
