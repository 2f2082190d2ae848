export { type ClusterWorker, clusterPrimary, clusterWorker } from '../adapters/cluster/index.js';
export { type DiskStore, diskStore } from '../adapters/disk/index.js';
export { folderOrigin } from '../adapters/folder-origin/index.js';
export { type TcpOptions, tcpTransport } from '../adapters/tcp/index.js';
