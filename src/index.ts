export { memoryNetwork } from './adapters/memory/memory-network.js';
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
export type { DropReason } from './link/frame.js';
export type { LinkInput, LinkOutput } from './link/signals.js';
export { memoryStore } from './runtime/memory-store.js';
export type { NodeEvents } from './runtime/node-service.js';
export { systemClock } from './runtime/system-clock.js';
export * from './active-node-cache/index.js';
export * from './demand-delivery/index.js';
export * from './miss-compensation/index.js';
export * from './final-writer/index.js';
