import { expect, test } from 'vitest';
import { ORIGIN_KINDS, runSeed } from './fault-scenario.js';

test('no seed gives wrong or mixed content, and every tree converges', { timeout: 120_000 }, async () => {
  const tallies = [];
  for (let seed = 0; seed < 40; seed++) tallies.push(await runSeed(seed));
  expect(new Set(tallies.map(({ kind }) => kind))).toEqual(new Set(Object.keys(ORIGIN_KINDS)));
  for (const counter of ['reads', 'failures', 'peerBytes', 'evictions']) {
    expect(tallies.filter((tally) => tally[counter] > 0).length, counter).toBeGreaterThan(10);
  }
});
