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
export { systemClock } from './runtime/system-clock.js';
