import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';
import { ROOT } from './package-layout.js';

/** Runs one fault seed, and throws if a promise was broken. */
export type RunSeed = (
  seed: number,
  options?: { invariants?: boolean; release?: object; focus?: object },
) => Promise<unknown>;

let bundles = 0;

/** Bundles a protocol's fault scenario with the source. It runs faster so, and `plugins` can alter the copy. */
export async function loadScenario(protocol: string, plugins: Plugin[] = []): Promise<RunSeed> {
  const outfile = join(ROOT, `temp/scenario-${process.pid}-${bundles++}.mjs`);
  const folder = protocol === 'changes' ? 'token-owner/changes' : protocol;
  const file = ['large-fleet', 'stragglers'].includes(protocol)
    ? `token-owner/${protocol}.ts`
    : `${folder}/fault-scenario.ts`;
  const entryPoints = [join(ROOT, 'test', file)];
  await build({ entryPoints, outfile, plugins, bundle: true, platform: 'node', format: 'esm', target: 'node20' });
  return (await import(pathToFileURL(outfile).href)).runSeed;
}
