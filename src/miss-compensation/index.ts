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
export { IncompleteError } from './errors.js';
export { MissCompensation } from './machine/index.js';
export { createOfflineCache } from './offline-cache.js';
export type { ConflictReason } from './records.js';
export {
  createSessionServer,
  SessionServer,
  type SessionServerInput,
  type SessionServerOutput,
  type SessionService,
} from './session-server.js';
export type { MissCompensationInput, MissCompensationOutput, MissCompensationSettings } from './signals.js';
