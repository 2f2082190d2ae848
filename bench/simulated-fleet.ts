import { type Cache, type CacheOptions, createCache } from 'covey-cache';
import { Simulation, type SimulationOptions } from 'covey-cache/testing';

export interface SimulatedFleet {
  readonly simulation: Simulation;
  readonly caches: readonly Cache<number>[];
  /** Reads through one node, and takes a little virtual time as a real request would. */
  read(node: number, key: string): Promise<unknown>;
  totals(): { localHits: number; peerHits: number; loads: number };
}

/** Real caches in virtual time, 0.05 ms apart, over a source that takes 1 ms. */
export async function simulatedFleet(
  size: number,
  options: CacheOptions<number>,
  simulationOptions: SimulationOptions = {},
): Promise<SimulatedFleet> {
  const simulation = new Simulation({ network: { latencyMs: 0.05 }, invariants: false, ...simulationOptions });
  const peers = Array.from({ length: size }, (_, index) => `node-${index}`);
  const load = async (): Promise<number> => {
    await simulation.sleep(1);
    return 1;
  };
  const caches = peers.map((id) => {
    const host = simulation.start(id);
    return host.adopt(createCache<number>({ ...host.options, ...options, peers, load }));
  });
  await simulation.run(100);
  return {
    simulation,
    caches,
    read: async (node, key) => {
      await caches[node]?.get(key);
      await simulation.sleep(0.05);
    },
    totals() {
      const all = caches.map((cache) => cache.stats());
      const sum = (counter: 'localHits' | 'peerHits' | 'loads'): number =>
        all.reduce((total, stats) => total + stats[counter], 0);
      return { localHits: sum('localHits'), peerHits: sum('peerHits'), loads: sum('loads') };
    },
  };
}
