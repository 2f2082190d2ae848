import { expect, test } from 'vitest';
import { Fifo } from '../../src/core/fifo.js';
import { seededRandom } from '../../src/core/hash.js';

test.each([1, 2])('a queue agrees with an array as it grows, wraps round and empties (seed %i)', (seed) => {
  const random = seededRandom(seed);
  const [fifo, array] = [new Fifo(), []];
  const [got, wanted] = [[], []];
  for (const pushedShare of [0.5, 0.8, 0.1, 0.6]) {
    for (let step = 0; step < 3000; step++) {
      const pushes = random() < pushedShare;
      const offset = Math.floor(random() * (array.length + 2));
      got.push(pushes ? fifo.push(step) : fifo.shift(), fifo.length, fifo.at(offset));
      wanted.push(pushes ? void array.push(step) : array.shift(), array.length, array[offset]);
    }
  }
  expect(got).toEqual(wanted);
});
