import { runGroup } from './group-scenario.js';
import { runStorage } from './storage-scenario.js';

/** One seed of each half: members that help each other over a bad network, and a cache on a bad disk and a bad share. */
export async function runSeed(seed) {
  return { ...(await runGroup(seed)), ...(await runStorage(seed)) };
}
