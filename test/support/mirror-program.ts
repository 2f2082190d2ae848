import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { compiled } from './bundle.js';
import { scratchFolder } from './scratch.js';

const cwd = fileURLToPath(new URL('../..', import.meta.url));

/** Runs Node with `args` for the current test. `maxFileBlocks` makes the kernel refuse writes as a full disk does. */
export function startProgram(args, { maxFileBlocks = 'unlimited' } = {}) {
  const command = [process.execPath, ...args];
  const child = spawn('sh', ['-c', `ulimit -f ${maxFileBlocks} && exec "$@"`, 'sh', ...command], { cwd });
  const exitCode = once(child, 'close').then(([code]) => code);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text) => {
      output += text;
    });
  }
  const stop = (signal = 'SIGTERM') => child.kill(signal) && exitCode;
  onTestFinished(async () => void (await stop('SIGKILL')));
  return {
    exitCode,
    stop,
    output: () => output,
    /** Waits for the output to match, and gives the first group. */
    async printed(pattern) {
      await expect.poll(() => output, { timeout: 60_000 }).toMatch(pattern);
      return pattern.exec(output)[1];
    },
  };
}

export function startMirror(config, options?) {
  const file = join(scratchFolder(), 'mirror.json');
  writeFileSync(file, JSON.stringify(config, undefined, 2));
  const program = startProgram([compiled('src/cli/main.ts'), 'mirror', '--config', file], options);
  return { ...program, address: (topic) => program.printed(new RegExp(`Z ${topic} listening on (\\S+)\n`)) };
}
