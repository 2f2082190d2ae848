import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('the benchmark runs at a tiny size, and gives every figure', async () => {
  const sizes = '--keys 200 --rounds 5 --phase-ms 100 --rate 1000 --huge-rows 30000 --hits 1000'.split(' ');
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--import', 'tsx', 'bench/main.ts', 'postgres', ...sizes],
    {
      env: { ...process.env, COVEY_BENCH: 'sources' },
    },
  );
  expect(stdout).toMatch(
    /invalidation everywhere \| +\d.*sync\(\).*Changes a second.*8 writers.*\| 30,000 .*A local hit/s,
  );
  expect(stdout).not.toMatch(/NaN|Infinity|undefined/);
});
