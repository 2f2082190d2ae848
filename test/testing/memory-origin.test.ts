import { expect, test } from 'vitest';
import { memoryOrigin } from '../../src/testing/memory-origin.js';

const fails = (call, code) => expect(call).rejects.toMatchObject({ code });

test('memoryOrigin counts what is read, and can drop out in the middle of a body', async () => {
  const origin = memoryOrigin({ files: { '/f': 'abcdef' }, chunkBytes: 2 });
  const body = (await origin.read('/f')).body[Symbol.asyncIterator]();
  await body.next();
  origin.reachable = false;
  await fails(body.next(), 'UNAVAILABLE');
  await fails(origin.stat('/f'), 'UNAVAILABLE');
  expect(origin.counts).toMatchObject({ reads: 1, bytesRead: 2, stats: 0 });
});
