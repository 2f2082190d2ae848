import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('in the HTTP example, PUT and DELETE on one branch invalidate GET on the other', async () => {
  const args = ['--import', 'tsx', 'examples/http-path-cache/main.ts'];
  const { stdout } = await promisify(execFile)(process.execPath, args);
  expect(stdout.trim().split('\n')).toEqual([
    'east GET: 200 "hello", origin reads: 1',
    'west GET: 200 "hello", origin reads: 1',
    'east PUT: 200 "goodbye", origin reads: 1',
    'west GET: 200 "goodbye", origin reads: 2',
    'west DELETE: 200 "", origin reads: 2',
    'east GET: 404 "", origin reads: 3',
    'west GET: 404 "", origin reads: 3',
  ]);
});
