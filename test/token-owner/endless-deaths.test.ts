import { expect, test } from 'vitest';
import { Ring } from '../../src/token-owner/machine/fleet/ring.js';
import { LEASE_MS, simulatedFleet } from './simulated-fleet.js';

const STEP_MS = LEASE_MS / 50;
/** Shorter than the time to an expulsion, so that every view has a dead member. */
const STEPS_PER_DEATH = 40;

/** Five workers, of which the oldest is killed and replaced again and again, beside `a`, which stays. */
async function dyingFleet(seed) {
  const workers = ['w0', 'w1', 'w2', 'w3', 'w4'];
  const fleet = await simulatedFleet(['a', ...workers], {}, { membership: true, seed, invariants: false });
  let [steps, started] = [0, workers.length];
  return Object.assign(fleet, {
    step() {
      if (steps++ % STEPS_PER_DEATH === 0) {
        fleet.simulation.crash(workers.shift());
        workers.push(`w${started++}`);
        fleet.start(workers.at(-1));
      }
      return fleet.run(STEP_MS);
    },
  });
}

test.each([1, 2])('a write waits only while its own key has a dead owner or a new one, with seed %d', async (seed) => {
  const fleet = await dyingFleet(seed);
  const { simulation, hosts, engine } = fleet;
  const ringNow = () => new Ring(JSON.parse(engine.record));
  const rings = Array(LEASE_MS / STEP_MS).fill(ringNow());
  /** By key: for how long its write has waited with nothing the matter with that key. */
  const waiting = new Map();
  let [longestMs, unexplainedMs] = [0, 0];
  for (let step = 0; step < 12 * STEPS_PER_DEATH; step++) {
    const [key, since] = [`key ${step}`, simulation.now];
    const end = () => {
      waiting.delete(key);
      longestMs = Math.max(longestMs, simulation.now - since);
    };
    waiting.set(key, 0);
    fleet.a.invalidate(key).then(end, end);
    await fleet.step();
    const ring = ringNow();
    for (const [each, ms] of waiting) {
      const explained = !hosts[ring.ownerOf(each).id].alive || ring.hasMovedSince(rings, each);
      waiting.set(each, explained ? 0 : ms + STEP_MS);
      unexplainedMs = Math.max(unexplainedMs, waiting.get(each));
    }
    rings.push(ring);
    rings.shift();
  }
  expect(longestMs).toBeGreaterThan(LEASE_MS);
  expect(unexplainedMs).toBeLessThan(LEASE_MS / 10);
});

test('a clear rejects in time, names the silence, and takes effect when the deaths end', async () => {
  const fleet = await dyingFleet(1);
  const keys = Array.from({ length: 100 }, (_, n) => `key ${n}`);
  await fleet.until(fleet.a.setMany(keys.map((key) => [key, 1])));
  const errors = [];
  const calls = STEPS_PER_DEATH;
  for (let step = 0; step < calls + (4 * LEASE_MS) / STEP_MS; step++) {
    await fleet.step();
    if (step < calls) fleet.a.clear().catch(({ message }) => errors.push(message));
  }
  expect(errors).toEqual(Array(calls).fill(expect.stringMatching(/out of reach|kept joining and leaving/)));
  expect(keys.some((key) => fleet.a.getCached(key))).toBe(true);
  await fleet.run(2 * LEASE_MS);
  expect([keys.filter((key) => fleet.a.getCached(key)), fleet.a.stats().owedInvalidations]).toEqual([[], 0]);
});
