import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MUTANTS } from '../../scripts/mutant-list.js';

test("each mutant's safeguard stands in its file exactly once", () => {
  const misplaced = MUTANTS.filter(({ file, safeguard }) => readFileSync(file, 'utf8').split(safeguard).length !== 2);
  expect(misplaced.map(({ name }) => name)).toEqual([]);
});
