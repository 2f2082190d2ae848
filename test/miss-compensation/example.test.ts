import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('three processes lose the origin, share a file, both edit it, and see the conflict', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/offline/index.ts']);
  expect(stdout).toContain('second: read /trip/plan.txt -> "meet at noon" (unchecked)');
  expect(stdout).toMatch(/second: read \/trip\/map.png -> .*UNAVAILABLE/);
  expect(stdout.match(/conflict in \/trip\/plan.txt: mine "meet .+", theirs "meet .+"/g)).toHaveLength(1);
  expect(stdout).toContain('host: read /trip/plan.txt -> "meet at one, by the lake" (clean)');
});
