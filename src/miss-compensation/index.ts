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
export { createSessionServer, type SessionService } from './create-session-server.js';
export { IncompleteError } from './errors.js';
export { MissCompensation } from './machine/index.js';
export type { SessionMessage } from './messages.js';
export { createOfflineCache } from './offline-cache.js';
export type { ConflictReason, Content as OfflineBlob } from './records.js';
export { SessionServer, type SessionServerInput, type SessionServerOutput } from './session-server.js';
export type {
  Command as MissCompensationCommand,
  Effect as MissCompensationEffect,
  MissCompensationInput,
  MissCompensationOutput,
  MissCompensationSettings,
  Operation as OfflineOperation,
  Outcome as OfflineTaskOutcome,
  Sink as OfflineSink,
  Task as OfflineTask,
  Written as OfflineWrite,
} from './signals.js';
