import type { Clock } from '../../../core/adapters.js';
import type { Driver } from '../../../runtime/driver.js';
import type { Transfers } from '../../../runtime/transfers.js';
import type { EdgeCommand } from '../../machine/edge/inputs.js';
import type { EdgeEffect, EdgeResults } from '../../machine/edge/outputs.js';
import type { MirrorMessage } from '../../messages.js';
import type { PieceStore } from './piece-store.js';

/** What the parts of an edge that move content have in common. */
export interface ContentContext {
  readonly driver: Driver<MirrorMessage, EdgeCommand, EdgeEffect, EdgeResults>;
  readonly transfers: Transfers<MirrorMessage>;
  readonly pieceStore: PieceStore;
  readonly clock: Clock;
  readonly pieceBytes: number;
  readonly counters: { originFetches: number; originBytes: number; peerFetches: number; peerBytes: number };
}
