import { setTimeout as delay } from 'node:timers/promises';

/** What the coherence test asks of a cache, in a form that can cross to another thread or process. */
export function cacheHandlers(cache) {
  return {
    get: (key) => cache.get(key),
    getCached: (key) => cache.getCached(key),
    loadSlowly: (key, value) => cache.getOrSet(key, () => delay(50, value)),
    set: (key, value, options) => cache.set(key, value, options),
    increment: (key) => cache.update(key, (count = 0) => count + 1),
    delete: (key) => cache.delete(key),
    deleteByTag: (tag) => cache.deleteByTag(tag),
    stats: () => cache.stats(),
    close: () => cache.close(),
  };
}
