import type { NodeId } from '../../../core/adapters.js';
import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { CallOutput, LinkOutput } from '../../../core/outputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { MirrorMessage } from '../../messages.js';
import type { TreeSnapshot, TreeUpdate } from '../tree/updates.js';

/** A whole file in an edge's store. */
export interface EdgeCopy {
  /** That of the fetch that brought it. */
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

/** How `find-source` resolves. An edge's transfer has begun, and is headed by `request`. */
export type EdgeFetchSource =
  | { readonly from: 'origin' }
  | { readonly from: 'edge'; readonly edge: NodeId; readonly request: number; readonly checksum?: string };

/** What a `DemandDelivery` machine takes. */
export type EdgeInput =
  | LinkInput<MirrorMessage>
  | CancelInput
  /** Comes first, with what the store holds. */
  | { readonly type: 'start'; readonly stored?: TreeSnapshot; readonly copies: readonly EdgeCopy[] }
  /** Resolves once there is a tree to serve. */
  | { readonly type: 'await-tree'; readonly call: number }
  /** Begins a fetch, or finds it another source after `fault`. */
  | {
      readonly type: 'find-source';
      readonly call: number;
      readonly fetch: number;
      readonly want: EdgeWantedBytes;
      readonly fault?: 'broke-off' | 'wrong-bytes';
    }
  /** A transfer from another edge began. */
  | { readonly type: 'offered'; readonly from: NodeId; readonly request: number }
  /** The source has described the file. Resolves to whether room was set aside to keep it. */
  | { readonly type: 'described'; readonly call: number; readonly fetch: number; readonly info: FileInfo }
  | { readonly type: 'stored'; readonly copy: EdgeCopy }
  /** The fetch will store nothing after all, or its copy cannot be read. */
  | { readonly type: 'spoiled'; readonly fetch: number; readonly path: string }
  | { readonly type: 'fetch-ended'; readonly fetch: number }
  | { readonly type: 'read-began' | 'read-ended'; readonly fetch: number; readonly path: string }
  | { readonly type: 'prefetch-ended'; readonly path: string }
  | { readonly type: 'sampled'; readonly users: number; readonly load: number };

/** What a `DemandDelivery` machine gives. */
export type EdgeOutput =
  | LinkOutput<MirrorMessage>
  | CallOutput
  /** Send an edge what it asked for: from the copy, or else from the fetch as it arrives. */
  | {
      readonly type: 'serve';
      readonly to: NodeId;
      readonly request: Extract<MirrorMessage, { type: 'fetch' }>;
      readonly fetch: number;
      readonly copy?: EdgeCopy;
    }
  /** Stop a transfer that nothing waits for. */
  | { readonly type: 'decline'; readonly from: NodeId; readonly request: number }
  /** Remove from the store what this fetch put there, before anything else is written. */
  | { readonly type: 'erase'; readonly fetch: number; readonly size: number }
  /** Fetch this file, and answer with `prefetch-ended`. */
  | { readonly type: 'prefetch'; readonly info: FileInfo }
  /** Answer with `sampled`. */
  | { readonly type: 'sample' }
  | { readonly type: 'staleness'; readonly stale: boolean }
  /** Store the update, or without one the whole tree. */
  | { readonly type: 'save-tree'; readonly update?: TreeUpdate };

export type EdgeCommand = Exclude<EdgeInput, LinkInput<MirrorMessage> | CancelInput>;
export type EdgeEffect = Exclude<EdgeOutput, LinkOutput<MirrorMessage> | CallOutput>;
