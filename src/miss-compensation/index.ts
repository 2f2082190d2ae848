export type {
  BundleOptions,
  BundleProgress,
  OfflineCache,
  OfflineCacheEvents,
  OfflineCacheOptions,
  SessionService,
} from './api.js';
export type { BundleEntry } from './bundle/manifest.js';
export { IncompleteError } from './errors.js';
export type {
  MissCompensationCommand,
  MissCompensationInput,
  OfflineOperation,
  OfflineWrite,
} from './machine/cache/inputs.js';
export { MissCompensation } from './machine/cache/machine.js';
export type {
  MissCompensationEffect,
  MissCompensationOutput,
  MissCompensationResults,
} from './machine/cache/outputs.js';
export type { CachedFile, Conflict, OfflineCacheStats, SkippedFile } from './machine/cache/reports.js';
export type { MissCompensationSettings } from './machine/cache/settings.js';
export type {
  OfflineSink,
  OfflineTask,
  OfflineTaskAnswer,
  OfflineTaskOutcome,
  OfflineTaskResults,
} from './machine/cache/tasks.js';
export type { SessionServerInput } from './machine/session-server/inputs.js';
export { SessionServer } from './machine/session-server/machine.js';
export type { SessionServerOutput } from './machine/session-server/outputs.js';
export type { SessionMessage } from './messages.js';
export { createOfflineCache } from './node/cache/create.js';
export { createSessionServer } from './node/session-server/create.js';
export {
  type ConflictReason,
  decodeOfflineStore,
  type OfflineBlob,
  type OfflineFileRecord,
  type OfflineListing,
  type OfflineStoreContents,
} from './records.js';
