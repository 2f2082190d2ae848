import { getEventListeners } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { diskStore } from 'covey-cache/node';
import { expect, onTestFinished, test, vi } from 'vitest';
import { heldBody } from '../../../../src/adapters/shared/file-system/held-body.js';
import { noBytes } from '../../../../src/adapters/shared/spans.js';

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

test('bodies that share a signal add one listener to it, and all are closed when it aborts', () => {
  const controller = new AbortController();
  const close = vi.fn(async () => {});
  for (let n = 0; n < 20; n++) heldBody(noBytes(), close, controller.signal);
  // Node warns of a leak at the eleventh listener.
  expect(getEventListeners(controller.signal, 'abort')).toHaveLength(1);
  controller.abort();
  expect(close).toHaveBeenCalledTimes(20);
  expect(getEventListeners(controller.signal, 'abort')).toHaveLength(0);
});
