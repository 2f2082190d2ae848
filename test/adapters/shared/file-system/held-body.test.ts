import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { diskStore } from 'covey-cache/node';
import { expect, onTestFinished, test, vi } from 'vitest';

test('only a body that holds its file open is watched for collection, which keeps it in memory for long', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'covey-store-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  await using store = await diskStore(folder);
  const register = vi.spyOn(FinalizationRegistry.prototype, 'register');
  onTestFinished(() => register.mockRestore());
  const watched = async (size) => {
    await store.write('k', new Uint8Array(size));
    const { body } = await store.read('k');
    for await (const _ of body);
    return register.mock.calls.some(([target]) => target === body);
  };
  expect([await watched(1024), await watched(2 ** 20)]).toEqual([false, true]);
});
