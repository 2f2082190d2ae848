import { startRedis } from '../../test/support/servers.js';
import { readArguments, requirePeers } from '../setup.js';
import { DEFAULT_SIZES, type Sizes } from './terms.js';

type Comparison = (redisPort: number, sizes: Sizes) => Promise<void>;

// Imported late, because they cannot be loaded unless the other caches are installed.
const comparisons: Record<string, () => Promise<Comparison>> = {
  staleness: async () => (await import('./staleness.js')).staleness,
  'remote-hit': async () => (await import('./remote-hit.js')).remoteHit,
  zipf: async () => (await import('./zipf.js')).zipf,
  'large-values': async () => (await import('./zipf.js')).largeValues,
  'hot-key': async () => (await import('./hot-key.js')).hotKey,
};

export async function run(args: string[]): Promise<void> {
  const { chosen, sizes } = readArguments(args, Object.keys(comparisons), DEFAULT_SIZES);
  requirePeers();
  for (const [name, load] of Object.entries(comparisons)) {
    if (chosen.length > 0 && !chosen.includes(name)) continue;
    await using redis = await startRedis();
    await (await load())(redis.port, sizes);
  }
}
