// What a user's own tests may do under fake timers. Jest and Vitest both run this, each with its own API as `timers`.
module.exports = function fakeTimerTests({ describe, test, expect, afterEach, timers, load }) {
  afterEach(() => void timers.useRealTimers());

  const orders = {
    'before the import': async (make) => {
      timers.useFakeTimers();
      return make(await load());
    },
    'after the import': async (make) => {
      const covey = await load();
      timers.useFakeTimers();
      return make(covey);
    },
    'after the cache was made': async (make) => {
      const made = await make(await load());
      timers.useFakeTimers();
      return made;
    },
  };

  const fleetOf = async ({ createCache, memoryNetwork }) => {
    const network = memoryNetwork();
    const peers = ['a', 'b', 'c'];
    const fleet = peers.map((id) => createCache({ transport: network.transport(id), peers, ttlMs: 10_000 }));
    await fleet[0].set('early', 0);
    return fleet;
  };
  const keys = Array.from({ length: 12 }, (_, n) => `k${n}`);

  describe.each(Object.keys(orders))('fake timers, turned on %s', (order) => {
    const start = orders[order];

    test('an entry expires exactly when its lifetime has been advanced through', async () => {
      const cache = await start(({ createCache }) => createCache({ ttlMs: 10_000 }));
      await cache.set('k', 'value');
      timers.advanceTimersByTime(9999);
      expect(cache.getCached('k')).toBe('value');
      timers.advanceTimersByTime(1);
      expect([cache.getCached('k'), await cache.get('k')]).toEqual([undefined, undefined]);
      await cache.close();
    });

    test('an entry from before the first advance expires, and running all timers comes to an end', async () => {
      const cache = await start(async ({ createCache }) => {
        const made = createCache({ ttlMs: 10_000 });
        await made.set('k', 'value');
        return made;
      });
      timers.advanceTimersByTime(10_001);
      expect(cache.getCached('k')).toBeUndefined();
      await timers.runAllTimersAsync();
      expect(cache.stats().entries).toBe(0);
    });

    test('dates and the other built-in types are stored', async () => {
      const cache = await start(({ createCache }) => createCache());
      const row = { at: new Date(), url: new URL('https://example.org/'), rule: /a/g, points: Float32Array.of(1.5) };
      await cache.set('row', { ...row, bytes: Buffer.from('x') });
      const { at, url, rule, points, bytes } = cache.getCached('row');
      expect([at instanceof Date, url instanceof URL, Buffer.isBuffer(bytes)]).toEqual([true, true, true]);
      expect({ at, url, rule, points }).toEqual(row);
    });

    test('a batch loads, and a loader times out', async () => {
      const loadMany = (batch) => batch.map((key) => key.toUpperCase());
      const cache = await start(({ createCache }) => createCache({ loadMany, loadTimeoutMs: 500 }));
      expect(await cache.getMany(['a', 'b'])).toEqual(['A', 'B']);
      const slow = cache.getOrSet('slow', () => new Promise(() => {})).catch((error) => error.code);
      await timers.advanceTimersByTimeAsync(500);
      expect(await slow).toBe('TIMEOUT');
    });

    test.each(['advanceTimersByTime', 'advanceTimersByTimeAsync'])('a fleet works on after %s', async (advance) => {
      const [a, b, c] = await start(fleetOf);
      for (const durationMs of [10_000, 16_000, 60_000]) {
        for (const key of keys) await a.set(key, 'old');
        expect(await b.getMany(keys)).toEqual(keys.map(() => 'old'));
        await timers[advance](durationMs);
        for (const key of keys) expect(await c.getOrSet(key, () => 'new')).toBe('new');
        await b.deleteByTag('tag');
        expect(await a.lock('job', () => 'done')).toBe('done');
      }
      for (const node of [a, b, c]) await node.close();
    });

    test('a fleet works on when the real timers are back', async () => {
      const [a, b, c] = await start(fleetOf);
      await timers.advanceTimersByTimeAsync(60_000);
      await a.set('k', 1, { ttlMs: 3_600_000 });
      timers.useRealTimers();
      expect(await b.get('k')).toBe(1);
      const updated = await c.update('k', (count) => count + 1);
      expect(updated).toBe(2);
      await Promise.all([a, b, c].map((node) => node.close()));
    });

    test('a full cache and a full fleet close', async () => {
      const [local, fleet] = await start(async (covey) => [covey.createCache(), await fleetOf(covey)]);
      const rows = Array.from({ length: 5000 }, (_, n) => [`k${n}`, n]);
      for (const cache of [local, fleet[0]]) await cache.setMany(rows);
      for (const cache of [local, ...fleet]) await cache.close();
      await expect(local.get('k1')).rejects.toMatchObject({ code: 'CLOSED' });
    });

    test('the nodes of a fleet close all at once', async () => {
      for (const count of [3, 12, 400]) {
        const fleet = await start(fleetOf);
        await Promise.all(Array.from({ length: count }, (_, n) => fleet[n % 3].getOrSet(`k${n}`, () => n)));
        await Promise.all(fleet.map((node) => node.close()));
        expect(fleet.map((node) => node.stats().state)).toEqual(['closed', 'closed', 'closed']);
      }
    });

    test('a simulation runs', async () => {
      const { Simulation } = await start((covey) => covey);
      const simulation = new Simulation();
      await simulation.until(simulation.sleep(5000));
      expect(simulation.now).toBe(5000);
    });
  });
};
