import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PROTOCOLS } from '../../scripts/package-layout.js';
import { compiled } from '../support/bundle.js';

test.each(PROTOCOLS)('the tests of a bare %s machine pass under node:test', async (protocol) => {
  const args = ['--test-reporter=tap', compiled(`examples/bare-machine/${protocol}.test.ts`)];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  expect(stdout).toMatch(/# pass [2-9]\n# fail 0\n/);
});
