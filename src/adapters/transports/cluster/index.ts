export { clusterPrimary } from './primary.js';
export { type ClusterWorker, clusterWorker } from './worker.js';
