import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Judge } from '../../bench/peers/history.js';
import { Source } from '../../bench/peers/source.js';

test('a read is stale only if a later version was written in full before it began', () => {
  const judge = new Judge();
  // The write of version 2 ends before that of version 1.
  const writes = [
    [7, 1, 30],
    [7, 2, 20],
  ];
  expect(judge.countStale([[7, 0, 19, 7, 2, 25, 8, 0, 99]], writes)).toBe(0);
  expect(
    judge.countStale(
      [
        [7, 0, 21],
        [7, 1, 21],
      ],
      [],
    ),
  ).toBe(2);
});

test('the changes of several processes add up in the source, key by key', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'covey-bench-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const file = join(folder, 'source');
  await writeFile(file, '');
  const [a, b] = [new Source(file, 0), new Source(file, 3)];
  expect([a.change(5), b.change(5), a.change(5), b.change(6)]).toEqual([1, 2, 3, 1]);
  expect([4, 5, 6, 7].map((id) => b.version(id))).toEqual([0, 3, 1, 0]);
});
