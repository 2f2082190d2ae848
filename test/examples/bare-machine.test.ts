import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PROTOCOLS } from '../../scripts/package-layout.js';

test.each(PROTOCOLS)('the tests of a bare %s machine pass under node:test', async (protocol) => {
  const args = ['--import', 'tsx', '--test-reporter=tap', `examples/bare-machine/${protocol}.test.ts`];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  expect(stdout).toMatch(/# pass [2-9]\n# fail 0\n/);
});
