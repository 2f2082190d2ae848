import { randomUUID } from 'node:crypto';
import { renameSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';

const made = new Set<string>();

/** Compiles a program into one file, once, and gives that file's path. Under tsx, each start would cost a second or two. */
export function compiled(source: string): string {
  const file = resolve('temp/programs', source.replace(/\.ts$/, '.mjs'));
  if (made.has(file)) return file;
  // Another test file may be starting the same program at this moment, so it is replaced in one step.
  const outfile = `${file}.${randomUUID()}`;
  buildSync({
    entryPoints: [source],
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
  });
  renameSync(outfile, file);
  made.add(file);
  return file;
}

/** Compiles a program under test/, for `startProgram`. */
export async function bundled(name: string, folder = 'services/fleet'): Promise<URL> {
  return pathToFileURL(compiled(`test/${folder}/${name}.ts`));
}
