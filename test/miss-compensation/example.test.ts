import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { typeScriptBlocks } from '../../scripts/doc-pages.js';
import { scratchFolder } from '../support/scratch.js';

test('three processes lose the origin, share a file, both edit it, and see the conflict', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/offline/index.ts']);
  expect(stdout).toContain('second: read /trip/plan.txt -> "meet at noon" (unchecked)');
  expect(stdout).toMatch(/second: read \/trip\/map.png -> .*UNAVAILABLE/);
  expect(stdout.match(/conflict in \/trip\/plan.txt: mine "meet .+", theirs "meet .+"/g)).toHaveLength(1);
  expect(stdout).toContain('host: read /trip/plan.txt -> "meet at one, by the lake" (clean)');
});

test("the manual's first example runs as written, and exits", async () => {
  const path = 'docs/protocols/miss-compensation.md';
  const [{ code }] = typeScriptBlocks({ path, text: readFileSync(path, 'utf8') });
  const cwd = scratchFolder();
  await build({
    stdin: { contents: code, loader: 'ts', resolveDir: '.' },
    alias: {
      'covey-cache/node': resolve('src/entries/node.ts'),
      'covey-cache': resolve('src/index.ts'),
      '#sha256': resolve('src/core/sha256-node.ts'),
    },
    outfile: join(cwd, 'example.mjs'),
    bundle: true,
    platform: 'node',
    format: 'esm',
    target: 'node20',
  });
  const output = await promisify(execFile)(process.execPath, ['example.mjs'], { cwd, timeout: 60_000 });
  expect(output).toMatchObject({ stdout: 'meet at noon\nmeet at one\n', stderr: '' });
});
