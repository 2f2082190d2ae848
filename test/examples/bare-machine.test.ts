import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('the tests of a bare machine pass under node:test', async () => {
  const args = ['--import', 'tsx', '--test-reporter=tap', 'examples/bare-machine/token-owner.test.ts'];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  expect(stdout).toContain('# pass 2\n# fail 0\n');
});
