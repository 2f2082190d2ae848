export * from './active-node-cache/index.js';
export { type BroadcastChannelOptions, broadcastChannelTransport } from './adapters/broadcast-channel/index.js';
export { memoryNetwork } from './adapters/memory/memory-network.js';
export {
  type MessageEndpoint,
  type MessagePortOptions,
  type MessagePortTransport,
  messagePortTransport,
} from './adapters/message-port/index.js';
export type { ClosableTransport, TransportEvents, TransportStats } from './adapters/transport/base.js';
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
export { CoveyError, type ErrorCode } from './core/errors.js';
export type { Machine } from './core/machine.js';
export type { ByteRange, FileInfo, Origin, Store, WritableOrigin } from './core/storage.js';
export * from './demand-delivery/index.js';
export * from './final-writer/index.js';
export type { DropReason } from './link/frame.js';
export type { LeaseMessage } from './link/messages.js';
export type { LinkInput, LinkOutput } from './link/signals.js';
export * from './miss-compensation/index.js';
export type { CallId, CallOutput, CancelInput } from './runtime/calls.js';
export { memoryStore } from './runtime/memory-store.js';
export type { NodeEvents } from './runtime/node-service.js';
export { systemClock } from './runtime/system-clock.js';
export * from './token-owner/index.js';
