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
} from './api.js';
export {
  type DirectoryInput,
  type DirectoryOutput,
  DirectoryServer,
  type DirectoryServerSettings,
} from './machine/directory/machine.js';
export type {
  EdgeCopy,
  EdgeFetchSource,
  EdgeInput,
  EdgeOutput,
  EdgeWantedBytes,
} from './machine/edge/inputs.js';
export { DemandDelivery, type DemandDeliverySettings } from './machine/edge/machine.js';
export type { TreePosition, TreeSnapshot, TreeUpdate } from './machine/tree/updates.js';
export type { MirrorMessage } from './messages.js';
export { createDirectoryServer } from './node/directory/create.js';
export { createEdge } from './node/edge/create.js';
