// Proves that the fault simulation can fail. Each safeguard is cut out of a bundled copy of the source in turn, and some
// seed must then catch a broken promise. The source itself has no switch for this.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { Plugin } from 'esbuild';
import { loadScenario, type RunSeed } from './fault-scenarios.js';
import { MUTANTS, type Mutant } from './mutant-list.js';
import { ROOT } from './package-layout.js';

/** The seed that last caught each mutant, which is tried first. A change to the code may make it miss: the hunt then goes on. */
const SEEDS_FILE = join(ROOT, 'scripts/mutant-seeds.json');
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
async function hunt(
  mutant: Mutant,
  first: number,
  count: number,
): Promise<{ seed: number; failure: string } | undefined> {
  const runSeed = await mutate(mutant);
  for (const seed of new Set([first, ...Array(count).keys()])) {
    const failure = await runSeed(seed, { invariants: false, ...(mutant.focus && { focus: mutant.focus }) }).then(
      () => '',
      String,
    );
    if (BROKEN_PROMISE.test(failure)) return { seed, failure: failure.split('\n')[0] as string };
  }
  return undefined;
}

const readSeeds = (): Record<string, number> => JSON.parse(readFileSync(SEEDS_FILE, 'utf8'));

// Any arguments pick mutants by a part of their name. `--update` records the seeds that catch them.
const { values, positionals } = parseArgs({
  options: { update: { type: 'boolean' }, seeds: { type: 'string', default: '5000' } },
  allowPositionals: true,
});
const isPicked = ({ name }: Mutant): boolean =>
  positionals.length === 0 || positionals.some((part) => name.includes(part));
for (const mutant of MUTANTS.filter(isPicked)) {
  const caught = await hunt(mutant, readSeeds()[mutant.name] ?? 0, Number(values.seeds));
  console.log(`Without ${mutant.name}: ${caught?.failure ?? `NOT CAUGHT in ${values.seeds} seeds`}`);
  if (!caught) process.exitCode = 1;
  else if (values.update)
    writeFileSync(SEEDS_FILE, `${JSON.stringify({ ...readSeeds(), [mutant.name]: caught.seed }, null, 2)}\n`);
}
