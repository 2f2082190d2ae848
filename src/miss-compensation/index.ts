export type {
  BundleOptions,
  BundleProgress,
  CachedFile,
  Conflict,
  OfflineCache,
  OfflineCacheEvents,
  OfflineCacheOptions,
  OfflineCacheStats,
  SkippedFile,
} from './api.js';
export type { BundleEntry } from './bundle/manifest.js';
export { IncompleteError } from './errors.js';
export type {
  MissCompensationCommand,
  MissCompensationEffect,
  MissCompensationInput,
  MissCompensationOutput,
  MissCompensationSettings,
  OfflineOperation,
  OfflineSink,
  OfflineTask,
  OfflineWrite,
  Outcome as OfflineTaskOutcome,
} from './machine/cache/inputs.js';
export { MissCompensation } from './machine/cache/machine.js';
export { SessionServer, type SessionServerInput, type SessionServerOutput } from './machine/session-server/machine.js';
export type { SessionMessage } from './messages.js';
export { createOfflineCache } from './node/cache/create.js';
export { createSessionServer, type SessionService } from './node/session-server/create.js';
export type { ConflictReason, OfflineBlob } from './records.js';
