import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';

test('every promise holds through 60 seeds of faults', async () => {
  const totals = {};
  for (let seed = 0; seed < 60; seed++) {
    for (const [name, count] of Object.entries(await runSeed(seed))) totals[name] = (totals[name] ?? 0) + count;
  }
  for (const name of ['reads', 'committed', 'superseded', 'events', 'rejected', 'handedOff']) {
    expect(totals[name], name).toBeGreaterThan(10);
  }
});

test.each([
  [1120, 'a write that is published late wins over an earlier removal at another site'],
  [4598, 'clients that remember different versions of a removed file can open it'],
])('seed %i: %s', async (seed) => {
  expect((await runSeed(seed)).committed).toBeGreaterThan(0);
});
