import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type Plugin } from 'esbuild';
import { ROOT } from './package-layout.js';

/** Runs one fault seed, and throws if a promise was broken. */
export type RunSeed = (
  seed: number,
  options?: { invariants?: boolean; release?: object; focus?: object },
) => Promise<unknown>;

/** The cache's scenarios besides its main one, by their files under test/. */
const CACHE_SCENARIOS: Record<string, string> = {
  changes: 'token-owner/changes/fault-scenario.ts',
  'large-fleet': 'token-owner/large-fleet.ts',
  stragglers: 'token-owner/stragglers.ts',
  'scripted-races': 'token-owner/scripted-races.ts',
};

let bundles = 0;

/** Bundles a protocol's fault scenario with the source. It runs faster so, and `plugins` can alter the copy. */
export async function loadScenario(protocol: string, plugins: Plugin[] = []): Promise<RunSeed> {
  const outfile = join(ROOT, `temp/scenario-${process.pid}-${bundles++}.mjs`);
  const file = CACHE_SCENARIOS[protocol] ?? `${protocol}/fault-scenario.ts`;
  const entryPoints = [join(ROOT, 'test', file)];
  await build({ entryPoints, outfile, plugins, bundle: true, platform: 'node', format: 'esm', target: 'node20' });
  return (await import(pathToFileURL(outfile).href)).runSeed;
}
