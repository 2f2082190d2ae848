// The runtimes that the package supports, and how to get and start each.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../checks.js';
import { ROOT } from '../package-layout.js';

export interface Runtime {
  readonly name: string;
  /** What conda-forge is asked for. */
  readonly spec: string;
  readonly program: string;
  /** These come before the file to run. */
  readonly args: readonly string[];
}

export const RUNTIMES: readonly Runtime[] = [
  ...[20, 22, 24].map((major) => ({ name: `node-${major}`, spec: `nodejs=${major}`, program: 'node', args: [] })),
  { name: 'bun', spec: 'bun', program: 'bun', args: ['--no-install'] },
  { name: 'deno', spec: 'deno', program: 'deno', args: ['run', '--allow-net=127.0.0.1', '--allow-read=.'] },
];

/** Gives the path of the runtime's program, which the first call installs in temp/runtimes. */
export function install({ name, spec, program }: Runtime): string {
  const prefix = join(ROOT, 'temp/runtimes', name);
  const path = join(prefix, 'bin', program);
  if (existsSync(path)) return path;
  try {
    run(ROOT, 'micromamba', 'create', '-y', '-q', '-p', prefix, '--override-channels', '-c', 'conda-forge', spec);
  } catch (cause) {
    throw new Error(`micromamba is missing, or could not install ${spec} from conda-forge.\n${cause}`, { cause });
  }
  return path;
}
