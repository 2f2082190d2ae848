// Proves that the fault simulation can fail. Each safeguard is cut out of a bundled copy of the source in turn, and some
// seed must then catch a broken promise. The source itself has no switch for this.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Plugin } from 'esbuild';
import { loadScenario, type RunSeed } from './fault-scenarios.js';
import { MUTANTS, type Mutant } from './mutant-list.js';
import { ROOT } from './package-layout.js';

const MAX_SEEDS = 5000;
/** A crash or a hang would show only that the mutant is broken, not that the checks see what it is there to prevent. */
const BROKEN_PROMISE = /stale read|lost update|held the lock at once/;

function mutate(mutant: Mutant): Promise<RunSeed> {
  const file = join(ROOT, mutant.file);
  const source = readFileSync(file, 'utf8');
  if (source.split(mutant.safeguard).length !== 2)
    throw new Error(`${mutant.file} no longer has ${mutant.name} exactly once.`);
  const contents = source.replace(mutant.safeguard, mutant.without);
  const setup: Plugin['setup'] = (build) =>
    build.onLoad({ filter: /\.ts$/ }, ({ path }) => (path === file ? { contents, loader: 'ts' } : undefined));
  return loadScenario(mutant.scenario ?? 'token-owner', [{ name: 'mutate', setup }]);
}

/** The invariants are off: they would often fail first, and hide whether the promises' own checks can. */
async function hunt(runSeed: RunSeed): Promise<string | undefined> {
  for (let seed = 0; seed < MAX_SEEDS; seed++) {
    const failure = await runSeed(seed, { invariants: false }).then(() => '', String);
    if (BROKEN_PROMISE.test(failure)) return failure.split('\n')[0];
  }
  return undefined;
}

// Any arguments pick mutants by a part of their name.
const picked = process.argv.slice(2);
for (const mutant of MUTANTS.filter(({ name }) => picked.every((part) => name.includes(part)))) {
  const caught = await hunt(await mutate(mutant));
  console.log(`Without ${mutant.name}: ${caught ?? `NOT CAUGHT in ${MAX_SEEDS} seeds`}`);
  if (!caught) process.exitCode = 1;
}
