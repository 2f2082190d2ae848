import { runSeed as runScenario } from './fault-scenario.js';

/** The cache's fault scenario, narrowed to writes that meet a holder which is silent for a while and then comes back. */
export const runSeed = (seed, options) =>
  runScenario(seed, { ...options, focus: { workload: 'cacheAside', stragglers: true } });
