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
} from './api.js';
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
} from './machine/inputs.js';
export { TokenOwner } from './machine/machine.js';
export { createCache } from './node/create.js';
