export * from './active-node-cache/index.js';
export { type IndexedDbStore, indexedDbStore } from './adapters/stores/indexed-db.js';
export type { ClosableTransport, TransportEvents, TransportStats } from './adapters/transports/base.js';
export { type BroadcastChannelOptions, broadcastChannelTransport } from './adapters/transports/broadcast-channel.js';
export { memoryNetwork } from './adapters/transports/memory.js';
export {
  type MessageEndpoint,
  type MessagePortOptions,
  type MessagePortTransport,
  messagePortTransport,
} from './adapters/transports/message-port.js';
export type {
  Abortable,
  Cancel,
  Clock,
  Membership,
  NodeId,
  NodeOptions,
  Service,
  Transport,
} from './core/adapters.js';
export type { ChangeFeed, ChangeListener, ChangeStream, Invalidation } from './core/change-feed.js';
export { CoveyError, type ErrorCode } from './core/errors.js';
export type { CallId, CancelInput, LinkInput } from './core/inputs.js';
export type { Machine } from './core/machine.js';
export type { CallOutput, CallResult, LinkOutput, Ordering } from './core/outputs.js';
export { type NodeKind, type PeerId, peerOf } from './core/peer.js';
export type { ByteRange, FileInfo, Origin, Store, StoreListOptions, WritableOrigin } from './core/storage.js';
export * from './demand-delivery/index.js';
export * from './final-writer/index.js';
export type { DropReason } from './link/frame.js';
export type { LeaseMessage } from './link/messages.js';
export * from './miss-compensation/index.js';
export { memoryStore } from './runtime/memory-store.js';
export type { NodeEvents } from './runtime/node-events.js';
export { systemClock } from './runtime/system-clock.js';
export * from './token-owner/index.js';
