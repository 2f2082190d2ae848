import { createCache } from 'covey-cache';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import fakeTimerTests from './fake-timers.cjs';

fakeTimerTests({
  ...{ describe, test, expect, afterEach },
  timers: vi,
  async load() {
    vi.resetModules();
    return { ...(await import('covey-cache')), ...(await import('covey-cache/testing')) };
  },
});

test('a new cache follows a performance object that was replaced alone', async () => {
  let nowMs = 0;
  vi.stubGlobal('performance', { now: () => nowMs });
  onTestFinished(() => void vi.unstubAllGlobals());
  await using cache = createCache({ ttlMs: 10_000 });
  await cache.set('k', 'value');
  expect(await cache.get('k')).toBe('value');
  nowMs += 60_000;
  expect(await cache.get('k')).toBeUndefined();
});
