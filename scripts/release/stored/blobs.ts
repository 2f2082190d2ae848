// Blobs that a program wrote straight to a disk store.
import { deepStrictEqual } from 'node:assert';
import { bodyOf, bytes, expectContent, FILES } from './content.js';
import type { Scenario } from './scenario.js';

const BLOBS = { ...FILES, ['long key '.repeat(500)]: bytes('long key') };

export const blobs: Scenario = {
  name: 'a store of plain blobs',

  async write(release, folder) {
    await using store = await release.diskStore(folder);
    for (const key of ['deleted', '/docs/plan.txt']) await store.write(key, bytes('earlier'));
    for (const [key, data] of Object.entries(BLOBS)) await store.write(key, data);
    await store.delete('deleted');
  },

  async open(today, folder) {
    await using store = await today.diskStore(folder);
    await expectContent({ ...BLOBS, deleted: undefined }, (key) => store.read(key).then(bodyOf));
    const range = { start: 200_000, end: 600_000 };
    const part = { '/docs/large.bin': FILES['/docs/large.bin'].subarray(range.start, range.end) };
    await expectContent(part, (key) => store.read(key, range).then(bodyOf));
    const listed = new Map<string, number>();
    for await (const { key, size } of store.list('')) listed.set(key, size);
    deepStrictEqual(listed, new Map(Object.entries(BLOBS).map(([key, data]) => [key, data.length])));
  },
};
