import { parseArgs } from 'node:util';
import { loadScenario } from './fault-scenarios.js';
import { buildRelease } from './release/build.js';
import { loadBuild } from './release/entry-points.js';

const DEFAULT_SEEDS: Record<string, number> = {
  'token-owner': 100_000,
  changes: 20_000,
  stragglers: 5000,
  'large-fleet': 1,
  'final-writer': 10_000,
  'active-node-cache': 10_000,
  'demand-delivery': 10_000,
  'miss-compensation': 10_000,
};

const { values, positionals } = parseArgs({
  options: { seeds: { type: 'string' }, from: { type: 'string', default: '0' }, 'beside-release': { type: 'boolean' } },
  allowPositionals: true,
});
const [protocol = 'token-owner'] = positionals;
const first = Number(values.from);
const count = Number(values.seeds ?? DEFAULT_SEEDS[protocol]);
if (!Object.hasOwn(DEFAULT_SEEDS, protocol) || !Number.isInteger(first) || !Number.isInteger(count) || count < 1) {
  console.error(
    `Usage: npm run soak -- [${Object.keys(DEFAULT_SEEDS).join('|')}] [--seeds COUNT] [--from SEED] [--beside-release]`,
  );
  process.exit(2);
}

if (values['beside-release'] && !['token-owner', 'stragglers', 'changes', 'final-writer'].includes(protocol)) {
  console.error('Only the scenarios token-owner, stragglers, changes and final-writer mix releases.');
  process.exit(2);
}

const options = values['beside-release'] ? { release: await loadBuild(buildRelease()) } : undefined;
const runSeed = await loadScenario(protocol);
for (let seed = first; seed < first + count; seed++) {
  try {
    await runSeed(seed, options);
  } catch (error) {
    console.error(error);
    const flags = `--from ${seed} --seeds 1${options ? ' --beside-release' : ''}`;
    console.error(`\nSeed ${seed} failed. To repeat it: npm run soak -- ${protocol} ${flags}`);
    process.exit(1);
  }
  if ((seed - first + 1) % 1000 === 0) console.log(`${protocol}: ${seed - first + 1} of ${count} seeds`);
}
console.log(`${protocol}: seeds ${first} to ${first + count - 1} passed`);
