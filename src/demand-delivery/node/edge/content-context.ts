import type { Clock, NodeId } from '../../../core/adapters.js';
import type { Driver } from '../../../runtime/driver.js';
import type { EdgeStatus } from '../../api.js';
import type { EdgeCommand, EdgeCopy, EdgeEffect } from '../../machine/edge/inputs.js';
import type { MirrorMessage } from '../../messages.js';
import type { PieceStore } from './piece-store.js';

export type EdgeDriver = Driver<MirrorMessage, EdgeCommand, EdgeEffect>;

type Counters = Record<
  keyof Pick<EdgeStatus, 'hits' | 'misses' | 'originFetches' | 'originBytes' | 'peerFetches' | 'peerBytes'>,
  number
>;

/** What the parts of an edge that move content have in common. */
export interface ContentContext {
  readonly driver: EdgeDriver;
  readonly pieceStore: PieceStore;
  readonly clock: Clock;
  readonly timeoutMs: number;
  readonly pieceBytes: number;
  readonly counters: Counters;
  copyOf(path: string, version: string): EdgeCopy | undefined;
  /** Takes over the body of a transfer that has begun. */
  takeTransfer(from: NodeId, request: number): AsyncIterator<Uint8Array> | undefined;
  onFetched(event: { path: string; size: number; from: NodeId | undefined }): void;
  warn(message: string): void;
}
