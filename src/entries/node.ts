export { folderOrigin } from '../adapters/origins/folder/index.js';
export { type DiskStore, diskStore } from '../adapters/stores/disk/index.js';
export { type ClusterWorker, clusterPrimary, clusterWorker } from '../adapters/transports/cluster/index.js';
export { hostFleet } from '../adapters/transports/host/index.js';
export { rotateCredentials, type TcpOptions, tcpTransport } from '../adapters/transports/tcp/index.js';
