export type {
  DirectoryServerEvents,
  DirectoryServerOptions,
  DirectoryService,
  Edge,
  EdgeEvents,
  EdgeOptions,
  Mounts,
} from './api.js';
export type { DirectoryInput } from './machine/directory/inputs.js';
export { DirectoryServer } from './machine/directory/machine.js';
export type { DirectoryOutput } from './machine/directory/outputs.js';
export type { DirectoryServerSettings } from './machine/directory/settings.js';
export type { EdgeCopy, EdgeFetchSource, EdgeWantedBytes } from './machine/edge/content.js';
export type { EdgeInput } from './machine/edge/inputs.js';
export { DemandDelivery } from './machine/edge/machine.js';
export type { EdgeOutput, EdgeResults, EdgeTask } from './machine/edge/outputs.js';
export type { DemandDeliverySettings } from './machine/edge/settings.js';
export type { MountOptions } from './machine/mount-rules.js';
export type { DirectoryServerStatus, EdgeStatus, MountStatus, RankedEdge } from './machine/status.js';
export type { TreePosition, TreeSnapshot, TreeUpdate } from './machine/tree/updates.js';
export type { MirrorMessage } from './messages.js';
export { createDirectoryServer } from './node/directory/create.js';
export { createEdge } from './node/edge/create.js';
