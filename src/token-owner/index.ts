export { createCache } from './facade/cache.js';
export type {
  BatchLoader,
  Cache,
  CacheEvents,
  CacheOptions,
  CacheStats,
  EntryOptions,
  Keyspace,
  LoadContext,
  Loader,
  SetOptions,
  SourceOptions,
  WrapOptions,
  Writer,
} from './facade/types.js';
export type {
  BorrowedToken,
  CacheCounters,
  CacheItem,
  Codec,
  FleetView,
  KeyLocation,
  PeerHealth,
  PolicyName,
  TokenOwnerCommand,
  TokenOwnerEffect,
  TokenOwnerInput,
  TokenOwnerMessage,
  TokenOwnerOutput,
  TokenOwnerSettings,
} from './signals.js';
export { TokenOwner } from './token-owner.js';
