import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { compiled } from '../../support/bundle.js';
import { scratchFolder } from '../../support/scratch.js';
import { LOGS } from '../sample-logs.js';

/** The nodes inherit standard error, so `ended` resolves only when every one of them is gone too. */
function covey(...args) {
  const child = spawn(process.execPath, [compiled('src/cli/main.ts'), ...args], { detached: true });
  onTestFinished(() => void child.kill('SIGKILL'));
  const stdout = text(child.stdout);
  let stderr = '';
  child.stderr.on('data', (chunk) => (stderr += chunk));
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(async ([code]) => ({ code, stdout: await stdout, stderr }));
  return { child, ended, stderr: () => stderr };
}

/** A replay that is under way, and waits for more input. */
async function midway() {
  const replay = covey('replay', '-', '--nodes', '2');
  replay.child.stdin.write('1\n2\n'.repeat(100));
  await expect.poll(replay.stderr, { timeout: 60_000 }).toContain('200 requests, 2 loads');
  return replay;
}

test('a list of keys is all reads, and a fleet with room loads each key once', async () => {
  const file = join(scratchFolder(), 'keys');
  const keys = Array.from({ length: 300 }, (_, i) => `${'long'.repeat(i % 31 === 0 ? 5000 : 1)}${i % 31}`);
  writeFileSync(file, keys.join('\n'));
  const { code, stdout } = await covey('replay', file, '--nodes', '3', '--entries', '100', '--json').ended;
  const result = JSON.parse(stdout);
  expect(code).toBe(0);
  expect(result).toMatchObject({ requests: 300, writes: 0, loads: 31, staleReads: 0, separateLrus: { loads: 93 } });
  expect(result.localHits + result.peerHits + result.loads).toBe(300);
  expect(Math.min(result.localHits, result.peerHits)).toBeGreaterThan(0);
});

test('on the generated workload separate LRUs go stale, and the fleet does not', async () => {
  const { code, stdout } = await covey('replay', '--nodes', '2', '--limit', '1500').ended;
  expect(stdout).toMatch(/^Stale reads +0 +0\.0% +[1-9]/m);
  expect(stdout).toMatch(/^Separate LRUs can have more local hits: /m);
  expect(stdout).toMatch(/^Peer hits +[1-9].* ms$/m);
  expect(code).toBe(0);
});

test("a log's writes are replayed with --writes, and counted aloud without it", async () => {
  const file = join(scratchFolder(), 'log');
  writeFileSync(file, LOGS['morgan-dev']);
  const replay = async (...flags) =>
    JSON.parse((await covey('replay', file, '--nodes=1', '--json', ...flags).ended).stdout);
  expect(await replay()).toMatchObject({
    writes: 0,
    writesAsReads: 2,
    loads: 5,
    notes: [expect.stringMatching(/2 writes as reads/)],
  });
  expect(await replay('--writes')).toMatchObject({
    writes: 2,
    writesAsReads: 0,
    loads: 5,
    localHits: 0,
    staleReads: 0,
    notes: [],
  });
});

test('several sizes replay the same standard input, and give a row each and a plot', async () => {
  const plot = join(scratchFolder(), 'loads.svg');
  const { child, ended } = covey('replay', '-', '--nodes=1', '--entries=100,2', '--limit=60', '--plot', plot);
  child.stdin.write(Array.from({ length: 200 }, (_, i) => `${i % 6}\n`).join(''));
  const { code, stdout } = await ended;
  expect(stdout).toMatch(/^60 reads and 0 writes, at 2 sizes[\s\S]*^2 .* 60 +0\.0% +0 +60\n100 +6 +90\.0% .* 6$/m);
  expect(readFileSync(plot, 'utf8')).toContain('Loads from the source: standard input');
  expect(code).toBe(0);
});

test.each([[[]], [['replay']], [['bundle']], [['mirror']]])('the help of covey %s has an example', async (command) => {
  expect((await covey(...command, '--help').ended).stdout).toMatch(/^Example:\s+covey /m);
});

test('no node outlives Ctrl-C', async () => {
  const { child, ended } = await midway();
  process.kill(-child.pid, 'SIGINT');
  expect(await ended).toMatchObject({ code: 130, stdout: '', stderr: expect.not.stringContaining('covey:') });
});

test('no node outlives kill -9 of the command', async () => {
  const { child, ended } = await midway();
  child.kill('SIGKILL');
  expect(await ended).toMatchObject({ code: null });
});

test('a node that dies ends the replay with an error, not with figures', async () => {
  const { child, ended } = await midway();
  const table = execFileSync('ps', ['-A', '-o', 'ppid=,pid=,args='], { encoding: 'utf8' });
  process.kill(Number(new RegExp(`^ *${child.pid} +(\\d+) .*replay-node`, 'm').exec(table)[1]), 'SIGKILL');
  child.stdin.end('1\n1\n');
  const { code, stdout, stderr } = await ended;
  expect([code, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(/^covey: node \d ended unexpectedly \(SIGKILL\)\.$/m);
});

test('a mistake gets one line and exit code 2', async () => {
  expect(await covey('replay', 'no-such-file').ended).toEqual({
    code: 2,
    stdout: '',
    stderr: 'covey: no-such-file does not exist.\n',
  });
  expect(await covey('constructor').ended).toMatchObject({ code: 2, stderr: expect.stringContaining('no command') });
});

test('--help lists the commands, and --version is that of the package', async () => {
  expect((await covey('--help').ended).stdout).toMatch(/^ {2}replay {2}/m);
  expect((await covey('--version').ended).stdout.trim()).toBe(JSON.parse(readFileSync('package.json', 'utf8')).version);
});
