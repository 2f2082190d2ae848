// How an edge's inputs and outputs speak of content. The bytes themselves never pass through the machine.
import type { NodeId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';

/** A whole file in an edge's store. */
export interface EdgeCopy {
  /** The id of the fetch that brought it. */
  readonly id: number;
  readonly origin: string;
  readonly info: FileInfo;
  /** The SHA-256 of each piece, end to end. */
  readonly digests: Uint8Array;
}

/** The bytes that a fetch is for. */
export interface EdgeWantedBytes {
  readonly path: string;
  readonly origin: string;
  readonly version: string;
  readonly start: number;
  readonly end?: number;
  /** Whether it began as a fetch of the whole file, which other edges can share. */
  readonly whole: boolean;
}

/** Where a fetch gets its bytes. */
export type EdgeFetchSource =
  | { readonly from: 'origin' }
  /** The edge's transfer has begun. */
  | {
      readonly from: 'edge';
      readonly edge: NodeId;
      /** The `id` in the transfer's header. */
      readonly request: number;
      /** What the edges that hold the file have announced. */
      readonly checksum?: string;
      /** As given in `offered`. */
      readonly transfer?: number;
    };
