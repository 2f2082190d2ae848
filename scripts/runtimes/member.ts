// Starts member-program.ts and calls it. The runtimes share no channel but standard input and output.
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import type { Handlers } from './member-program.js';

/** A member that still runs after this long is killed, which fails the calls that wait for it. */
const MAX_LIFE_MS = 180_000;

export interface Member {
  call<Name extends keyof Handlers>(
    name: Name,
    ...args: Parameters<Handlers[Name]>
  ): Promise<Awaited<ReturnType<Handlers[Name]>>>;
  signal(signal: NodeJS.Signals): void;
  /** Has it close its cache and transport, and gives the code with which it then exits by itself. */
  close(): Promise<number | null>;
}

export function startMember(folder: string, program: string, args: readonly string[]): Member {
  const child = spawn(program, args, {
    cwd: folder,
    env: { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' },
    stdio: ['pipe', 'pipe', 'inherit'],
    timeout: MAX_LIFE_MS,
    killSignal: 'SIGKILL',
  });
  const exitCode = new Promise<number | null>((resolve) => child.once('close', resolve));
  // A write fails only when the process has ended, which fails the call anyway.
  child.stdin.on('error', () => undefined);
  const waiting = new Map<number, (answer: { value?: unknown; error?: string }) => void>();
  createInterface({ input: child.stdout }).on('line', (line) => {
    const answer = JSON.parse(line);
    waiting.get(answer.id)?.(answer);
  });
  return {
    call: (name, ...callArgs) =>
      new Promise((resolve, reject) => {
        const id = waiting.size;
        const fail = (reason: string): void => reject(new Error(`${name} on ${program}: ${reason}`));
        waiting.set(id, ({ value, error }) => (error === undefined ? resolve(value as never) : fail(error)));
        void exitCode.then((code) => fail(`the process ended with ${code ?? child.signalCode}.`));
        child.stdin.write(`${JSON.stringify({ id, name, args: callArgs })}\n`);
      }),
    signal: (signal) => void child.kill(signal),
    close() {
      child.stdin.end();
      return exitCode;
    },
  };
}
