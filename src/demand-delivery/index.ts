export { createDirectoryServer } from './directory/create-directory-server.js';
export {
  type DirectoryInput,
  type DirectoryOutput,
  DirectoryServer,
  type DirectoryServerSettings,
} from './directory/directory-server.js';
export { createEdge } from './edge/create-edge.js';
export { DemandDelivery, type DemandDeliverySettings } from './edge/demand-delivery.js';
export type {
  EdgeInput,
  EdgeOutput,
  FetchSource as EdgeFetchSource,
  StoredCopy as EdgeCopy,
  WantedBytes as EdgeWantedBytes,
} from './edge/signals.js';
export type { MirrorMessage } from './messages.js';
export type { TreePosition, TreeSnapshot, TreeUpdate } from './tree/updates.js';
export type {
  DirectoryServerEvents,
  DirectoryServerOptions,
  DirectoryServerStatus,
  DirectoryService,
  Edge,
  EdgeEvents,
  EdgeOptions,
  EdgeStatus,
  Mounts,
  RankedEdge,
} from './types.js';
