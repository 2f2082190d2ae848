import { expect, test, vi } from 'vitest';
import { KeyTable } from '../../src/token-owner/machine/memory/key-table.js';

test('a key that keeps coming back is never deleted from the Map, and one that does not is in the end', () => {
  const table = new KeyTable();
  table.set('cold', 1);
  table.vacate('cold');
  const deletions = vi.spyOn(Map.prototype, 'delete');
  for (let slot = 0; slot < 5000; slot++) {
    table.vacate('hot');
    table.set('hot', slot);
  }
  const deleted = deletions.mock.calls.flat();
  deletions.mockRestore();
  expect(deleted).toEqual(['cold']);
  expect([...table]).toEqual([['hot', 4999]]);
});

test('a vacated key is absent', () => {
  const table = new KeyTable();
  table.set('k', 0);
  table.vacate('k');
  expect([table.get('k'), [...table]]).toEqual([undefined, []]);
});
