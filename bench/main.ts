import { cpus } from 'node:os';

type Benchmark = { run(args: string[]): Promise<void> };

const benchmarks: Record<string, () => Promise<Benchmark>> = {
  'token-owner': () => import('./token-owner/index.js'),
  hits: () => import('./hits.js'),
  'one-process': () => import('./one-process.js'),
  misses: () => import('./misses.js'),
  events: () => import('./events/index.js'),
  traces: () => import('./traces.js'),
  memory: () => import('./memory.js'),
  pending: () => import('./pending.js'),
  scale: () => import('./scale.js'),
  peers: () => import('./peers/index.js'),
  postgres: () => import('./postgres/index.js'),
  histories: () => import('./histories.js'),
  'final-writer': () => import('./final-writer/index.js'),
  'active-node-cache': () => import('./active-node-cache/index.js'),
  'demand-delivery': () => import('./demand-delivery/index.js'),
  'miss-compensation': () => import('./miss-compensation/index.js'),
};

const [name = '', ...args] = process.argv.slice(2);
const load = Object.hasOwn(benchmarks, name) ? benchmarks[name] : undefined;
if (!load) {
  console.error(`Usage: npm run bench -- NAME [ARGUMENTS]\nNames: ${Object.keys(benchmarks).join(', ')}`);
  process.exit(2);
}
console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}\n`);
await (await load()).run(args);
