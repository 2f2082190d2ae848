import { expect, test } from 'vitest';
import { BusyMap } from '../../src/core/busy-map.js';

test('its contents and their order last through thousands of changes', () => {
  const map = new BusyMap();
  map.set('first', 'stays');
  for (let n = 0; n < 5000; n++) {
    map.set(n, n);
    map.delete(n - 2);
  }
  expect([...map.values()]).toEqual(['stays', 4998, 4999]);
});

test('an iteration sees the changes that are made during it, however many there are', () => {
  const map = new BusyMap();
  map.set('first', 'first');
  map.set('deleted', 'deleted');
  const seen = [];
  for (const value of map.values()) {
    seen.push(value);
    if (value !== 'first') continue;
    for (let n = 0; n < 5000; n++) {
      map.set(n, n);
      map.delete(n - 1);
    }
    map.delete('deleted');
  }
  expect(seen).toEqual(['first', 4999]);
});
