import { expect, test } from 'vitest';
import { LiveFleet } from '../../bench/events/fleet.js';

test('the live fleet records what callers feel when a member is killed', async () => {
  const fleet = new LiveFleet({ leaseMs: 1000 });
  for (let n = 0; n < 3; n++) fleet.start();
  await fleet.traffic(2000);
  fleet.kill();
  await fleet.traffic(3000);
  const reads = fleet.calls.filter(({ write, ms, at }) => !write && ms !== undefined && at > 2000);
  const slowest = Math.max(...reads.map(({ ms }) => ms));
  // readWaitMs, and up to two loads.
  expect(slowest).toBeGreaterThan(40);
  expect(slowest).toBeLessThanOrEqual(50 + 2 * 10);
  expect(fleet.calls.filter(({ stale, failed }) => stale || failed)).toEqual([]);
});
