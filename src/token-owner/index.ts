export type { ValueClass } from '../core/encoding/data.js';
export type {
  BatchLoader,
  Cache,
  CacheEntry,
  CacheEvents,
  CacheOptions,
  CacheStats,
  EntryOptions,
  Keyspace,
  LoadContext,
  Loader,
  LoadOptions,
  SetOptions,
  SourceOptions,
  UpdateOptions,
  WrapOptions,
  Writer,
} from './api.js';
export type { ChangeFeedHealth } from './machine/changes/feed-io.js';
export type { Codec } from './machine/codec.js';
export type { MemberLiveness } from './machine/fleet/liveness.js';
export type { CacheItem, FleetView, TokenOwnerCommand, TokenOwnerInput } from './machine/inputs.js';
export { TokenOwner } from './machine/machine.js';
export type {
  BorrowedToken,
  CacheCondition,
  CacheCounters,
  KeyLocation,
  PeerHealth,
  TokenOwnerEffect,
  TokenOwnerOutput,
  TokenOwnerResults,
} from './machine/outputs.js';
export type { PolicyName, TokenOwnerSettings } from './machine/settings.js';
export type { TokenOwnerCopy, TokenOwnerMessage, TokenOwnerStatus } from './messages.js';
export { createCache } from './node/create.js';
