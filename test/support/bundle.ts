import { randomUUID } from 'node:crypto';
import { renameSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const bundles = new Map<string, Promise<URL>>();

/** Compiles a program under test/, once. Under tsx, each start would cost seconds of a busy machine. */
export function bundled(name: string, folder = 'services/fleet'): Promise<URL> {
  const file = `temp/${folder}/${name}.mjs`;
  const compile = async () => {
    // Another test file may be starting the same program at this moment, so it is replaced in one step.
    const outfile = `${file}.${randomUUID()}`;
    await build({
      entryPoints: [`test/${folder}/${name}.ts`],
      outfile,
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      target: 'node20',
    });
    renameSync(outfile, file);
    return pathToFileURL(file);
  };
  if (!bundles.has(file)) bundles.set(file, compile());
  return bundles.get(file);
}
