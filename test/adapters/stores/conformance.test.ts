import { describe, expect, test } from 'vitest';
import { diskStore } from '../../../src/adapters/stores/disk/index.js';
import { memoryStore } from '../../../src/runtime/memory-store.js';
import { faultyStore } from '../../../src/testing/faulty-store.js';
import { storeConformance } from '../../../src/testing/store-conformance.js';
import { scratchFolder } from '../../support/scratch.js';

describe.each([
  ['memoryStore', memoryStore],
  ['faultyStore', faultyStore],
  ['diskStore', () => diskStore(scratchFolder())],
])('%s', (_, open) => {
  for (const { name, run } of storeConformance(open)) test(name, run);

  test('bad arguments are named, and change nothing', async () => {
    const store = await open();
    await expect(store.write('', new Uint8Array(1))).rejects.toThrow(/INVALID_ARGUMENT: key/);
    await expect(store.read('k'.repeat(8193))).rejects.toThrow(/TOO_LARGE/);
    await expect(store.write('k', 'text')).rejects.toThrow(/INVALID_ARGUMENT: content/);
    await expect(store.write('k', ['text'])).rejects.toThrow(/INVALID_ARGUMENT: each chunk/);
    await expect(store.read('k', { start: -1 })).rejects.toThrow(/INVALID_ARGUMENT: start/);
    await expect(store.read('k', { start: 2, end: 1 })).rejects.toThrow(/INVALID_ARGUMENT: end/);
    await expect(store.list().next()).rejects.toThrow(/INVALID_ARGUMENT: prefix/);
    await expect(store.list('', { onDamaged: 1 }).next()).rejects.toThrow(/INVALID_ARGUMENT: onDamaged/);
    await expect(store.list('', { signal: AbortSignal.abort('enough') }).next()).rejects.toBe('enough');
    expect(await store.read('k')).toBeUndefined();
    await store.close?.();
  });
});
