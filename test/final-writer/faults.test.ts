import { expect, test } from 'vitest';
import { runSeed } from './fault-scenario.js';

test('every promise holds through 30 seeds of faults', async () => {
  const totals = {};
  for (let seed = 0; seed < 30; seed++) {
    for (const [name, count] of Object.entries(await runSeed(seed))) totals[name] = (totals[name] ?? 0) + count;
  }
  for (const name of [
    'reads',
    'committed',
    'superseded',
    'events',
    'rejected',
    'handedOff',
    'harmed',
    'conflicts',
    'upkeep',
  ]) {
    expect(totals[name], name).toBeGreaterThan(5);
  }
  for (const choice of ['mine', 'theirs', 'merged']) expect(totals[choice], choice).toBeGreaterThan(1);
});
