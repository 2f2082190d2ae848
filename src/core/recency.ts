// Maps and sets keep their keys in the order of insertion, which is all that a small LRU table needs.

/** Sets `key`, and moves it to the end even if it was there. */
export function setNewest<Key, Value>(map: Map<Key, Value>, key: Key, value: Value): void {
  map.delete(key);
  map.set(key, value);
}

export function trimOldest<Key>(table: Map<Key, unknown> | Set<Key>, maxSize: number): void {
  if (table.size <= maxSize) return;
  for (const oldest of table.keys()) {
    table.delete(oldest);
    if (table.size <= maxSize) return;
  }
}
