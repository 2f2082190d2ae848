import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const bundles = new Map<string, Promise<URL>>();

/** Compiles one of the programs in this folder, once. Under tsx, each start would cost seconds of a busy machine. */
export function bundled(name: string): Promise<URL> {
  const outfile = `temp/fleet/${name}.mjs`;
  const compile = async () => {
    const entryPoints = [`test/services/fleet/${name}.ts`];
    await build({
      entryPoints,
      outfile,
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      target: 'node20',
    });
    return pathToFileURL(outfile);
  };
  if (!bundles.has(name)) bundles.set(name, compile());
  return bundles.get(name);
}
