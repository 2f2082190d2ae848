import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DeadlineQueue } from '../../src/core/deadline-queue.js';

const runs = { seed: 1, numRuns: 500 };

test('a deadline queue yields what is due in order, whatever was moved or removed', () => {
  const changes = fc.array(fc.tuple(fc.nat(15), fc.option(fc.nat(50))), { maxLength: 60 });
  const check = (steps) => {
    const [queue, model] = [new DeadlineQueue(), new Map()];
    for (const [key, at] of steps) {
      model.delete(key);
      if (at === null) queue.delete(key);
      else for (const table of [queue, model]) table.set(key, at);
    }
    const due = [...model].filter(([, at]) => at <= 40).sort((a, b) => a[1] - b[1]);
    expect([...queue.due(40)]).toEqual(due.map(([key]) => key));
  };
  fc.assert(fc.property(changes, check), runs);
});
