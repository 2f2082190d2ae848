// What the scripts that check the built package have in common.
import { spawnSync } from 'node:child_process';

/** Runs a program to its end and gives its output. If the program fails, the error holds all that it printed. */
export function run(cwd: string, program: string, ...args: string[]): string {
  const { status, stdout, stderr, error } = spawnSync(program, args, { cwd, encoding: 'utf8', timeout: 900_000 });
  if (status === 0) return stdout;
  throw new Error(`${program} ${args.join(' ')}\n${error?.message ?? ''}${stdout}${stderr}`);
}

/** Runs one check and prints its outcome. A failed check sets the exit code, and does not hide those after it. */
export async function check(name: string, body: () => unknown): Promise<boolean> {
  try {
    await body();
    console.log(`ok      ${name}`);
    return true;
  } catch (error) {
    console.error(`FAILED  ${name}\n${error instanceof Error ? error.message : error}`);
    process.exitCode = 1;
    return false;
  }
}
