// Runs the README's programs from its own text.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { build, transform } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { FENCE } from '../../scripts/doc-pages.js';
import { scratchFolder } from '../support/scratch.js';

const blocks = [...readFileSync('README.md', 'utf8').matchAll(FENCE)];
const printed = (wanted) => blocks.find(([, , language]) => language === wanted)[3];

/**
 * A project with today's source installed as `covey-cache`. Its `hostFleet` keeps its sockets in the project, so that the
 * test joins neither a demo that the developer has open nor another run of itself.
 */
async function project() {
  const folder = scratchFolder();
  const installed = join(folder, 'node_modules/covey-cache');
  writeFileSync(
    join(folder, 'private-fleet.js'),
    `import * as real from ${JSON.stringify(resolve('src/entries/node.ts'))};
     export const hostFleet = (name, options) => real.hostFleet(name, { folder: ${JSON.stringify(folder)}, ...options });`,
  );
  await build({
    entryPoints: { index: 'src/index.ts', testing: 'src/entries/testing.ts', node: join(folder, 'private-fleet.js') },
    alias: { '#sha256': resolve('src/core/sha256-node.ts') },
    outdir: installed,
    bundle: true,
    splitting: true,
    platform: 'node',
    format: 'esm',
    target: 'node20',
  });
  const exports = { '.': './index.js', './*': './*.js' };
  writeFileSync(join(installed, 'package.json'), JSON.stringify({ type: 'module', exports }));
  return folder;
}

async function openTerminal(cwd) {
  const child = spawn(process.execPath, ['demo.mjs'], { cwd });
  const closed = once(child, 'close');
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await closed;
  });
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const nextLine = async () => (await lines.next()).value ?? `it ended: ${stderr}`;
  expect(await nextLine()).toMatch(/^Type a key/);
  return {
    pid: child.pid,
    type(text) {
      child.stdin.write(`${text}\n`);
      return nextLine();
    },
    async quit() {
      child.stdin.end();
      const [code] = await closed;
      return { code, stderr };
    },
  };
}

test('the first example runs as printed in two processes, which share a load and see the writes of both', async () => {
  const folder = await project();
  writeFileSync(join(folder, 'demo.mjs'), printed('js'));
  const [first, second] = await Promise.all([openTerminal(folder), openTerminal(folder)]);
  // A read does not wait long for a fleet that is starting, and is then not kept. A write does wait.
  await Promise.all([first.type('first is ready'), second.type('second is ready')]);

  // On a stalled machine, any read may give up on the fleet and load for itself, so the sharing gets several keys to show on.
  let round = 0;
  await expect
    .poll(async () => [await first.type(`tea${++round}`), await second.type(`tea${round}`)], { timeout: 30_000 })
    .toEqual(Array(2).fill(expect.stringMatching(`^tea\\d+ was loaded by process ${first.pid}$`)));

  // A read that gave up shows this example's loader, which knows nothing of the write. No read may show the earlier value.
  for (const [writer, reader, value] of [
    [second, first, 'green'],
    [first, second, 'earl grey'],
  ]) {
    await writer.type(`tea ${value}`);
    let answer = await reader.type('\ntea');
    for (let tries = 0; tries < 100 && answer.includes('was loaded'); tries++) answer = await reader.type('tea');
    expect(answer).toBe(value);
  }

  expect([await first.quit(), await second.quit()]).toEqual(Array(2).fill({ code: 0, stderr: '' }));
});

test('the example of a bare machine passes its own assertions', async () => {
  const folder = await project();
  writeFileSync(join(folder, 'machine.mjs'), (await transform(printed('ts'), { loader: 'ts' })).code);
  const output = await promisify(execFile)(process.execPath, ['machine.mjs'], { cwd: folder });
  expect(output).toMatchObject({ stderr: '' });
});
