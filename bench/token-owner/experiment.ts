import type { CacheOptions } from 'covey-cache';
import { simulatedFleet } from '../simulated-fleet.js';

export interface Setup {
  readonly sharing: 'same' | 'each';
  readonly workingSet: number;
  readonly activeNodes: number;
  /** 1 is the paper's size. Every count is multiplied by it. */
  readonly scale: number;
}

/**
 * The paper's experiment. Eight nodes of 4,096 blocks each read 10,000 of 524,288 blocks at random to warm up. Then the
 * active ones each read 100,000 from a working set, all at the same time. Returns the counts of that second phase.
 */
export async function runExperiment(
  { sharing, workingSet, activeNodes, scale }: Setup,
  options: CacheOptions<number>,
): Promise<{ loads: number; localHits: number; reads: number }> {
  const fleet = await simulatedFleet(8, { ...options, maxEntries: 4096 * scale });
  const below = (limit: number): number => Math.floor(fleet.simulation.random() * limit * scale);
  const phase = async (nodes: number, rounds: number, block: (node: number) => number): Promise<void> => {
    const reader = async (_: unknown, node: number): Promise<void> => {
      for (let round = 0; round < rounds * scale; round++) await fleet.read(node, `block-${block(node)}`);
    };
    await Promise.all(Array.from({ length: nodes }, reader));
  };
  await fleet.simulation.until(phase(8, 10_000, () => below(524_288)));
  const before = fleet.totals();
  const firstOf = (node: number): number => (sharing === 'same' ? 0 : node * workingSet * scale);
  await fleet.simulation.until(phase(activeNodes, 100_000, (node) => firstOf(node) + below(workingSet)));
  const after = fleet.totals();
  return {
    loads: after.loads - before.loads,
    localHits: after.localHits - before.localHits,
    reads: activeNodes * 100_000 * scale,
  };
}
