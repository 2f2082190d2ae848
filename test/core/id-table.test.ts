import fc from 'fast-check';
import { expect, test } from 'vitest';
import { IdTable } from '../../src/core/id-table.js';

test('an id table agrees with a Map, also for ids that fall on one place', () => {
  const id = fc.constantFrom(0, 1, 256, 512, 513, 2 ** 40, -256, 0.5);
  const agrees = (changes) => {
    const [table, map] = [new IdTable(), new Map()];
    for (const [key, value] of changes) {
      for (const each of [table, map]) value === null ? each.delete(key) : each.set(key, value);
      expect(table.size).toBe(map.size);
    }
    expect(table.ids().map((key) => [key, table.get(key)])).toEqual([...map].sort(([a], [b]) => a - b));
  };
  fc.assert(fc.property(fc.array(fc.tuple(id, fc.option(fc.nat())), { size: 'medium' }), agrees), { seed: 1 });
});
