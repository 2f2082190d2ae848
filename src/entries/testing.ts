export type { CacheInput } from '../testing/cache-model.js';
export { cacheModel } from '../testing/cache-model.js';
export { type FaultOptions, injectFaults } from '../testing/faults.js';
export { type FaultyOrigin, type FaultyOriginOptions, faultyOrigin } from '../testing/faulty-origin.js';
export { type FaultyStore, type FaultyStoreOptions, faultyStore } from '../testing/faulty-store.js';
export type { Model, Verdict } from '../testing/linearizable.js';
export { checkLinearizable, type Operation } from '../testing/linearizable.js';
export { type MemoryChanges, memoryChanges } from '../testing/memory-changes.js';
export { type MemoryOrigin, type MemoryOriginOptions, memoryOrigin } from '../testing/memory-origin.js';
export type { Host } from '../testing/simulated-host.js';
export type { NetworkConditions } from '../testing/simulated-network.js';
export { Simulation, type SimulationOptions } from '../testing/simulation.js';
export { type StoreConformanceOptions, storeConformance } from '../testing/store-conformance.js';
export type { Exchange, TranscriptOptions } from '../testing/transcript.js';
export {
  type ConformanceCase,
  type ConformanceOptions,
  type TransportFixture,
  transportConformance,
} from '../testing/transport-conformance.js';
export type * from '../testing/workbench/api.js';
export { Workbench } from '../testing/workbench/workbench.js';
