import type { CallId } from '../../../core/inputs.js';
import type { CallResult, LinkOutput } from '../../../core/outputs.js';
import type { NodeId } from '../../../core/peer.js';
import type { Step } from '../../../core/step.js';
import type { FileInfo } from '../../../core/storage.js';
import type { MirrorMessage } from '../../messages.js';
import type { TreeSnapshot, TreeUpdate } from '../tree/updates.js';
import type { EdgeCopy, EdgeFetchSource } from './content.js';

/** What each call of a `DemandDelivery` machine resolves to. A read resolves to undefined if there is no such file. */
export interface EdgeResults {
  'await-tree': undefined;
  read: FileInfo | undefined;
  open: FileInfo | undefined;
  relay: FileInfo | undefined;
  'find-source': EdgeFetchSource;
  described: boolean;
  stat: FileInfo | undefined;
  list: readonly FileInfo[];
  refresh: undefined;
  purge: undefined;
}

/**
 * The moving and hashing of bytes that a `DemandDelivery` machine asks for. Each fetch has a buffer of pieces in memory:
 * its source fills the buffer, and its readers and the store are served from there.
 */
export type EdgeTask =
  /** Make the buffer. `mount` tells which origin has `path`. `read` is given if the fetch serves that read alone. */
  | {
      readonly type: 'begin-fetch';
      readonly fetch: number;
      readonly path: string;
      readonly mount: string;
      readonly read?: CallId;
    }
  /**
   * Open the source, whose bytes will run from `start`. Answer with `source-opened` or `source-failed`. From now on,
   * the source fails if it is silent for `timeoutMs`.
   */
  | {
      readonly type: 'open-source';
      readonly fetch: number;
      readonly source: EdgeFetchSource;
      readonly start: number;
      readonly end?: number;
      readonly timeoutMs: number;
      /** For `Origin.read`. */
      readonly known?: FileInfo;
    }
  /**
   * Once the last write is over, move these bytes of one piece from the source into the buffer. Answer with
   * `piece-received` or `source-failed`. Readers may see bytes as they arrive, except those that `hold` keeps back until
   * `accept-piece`. With `isLast`, the source must also end cleanly after them.
   */
  | {
      readonly type: 'receive-piece';
      readonly fetch: number;
      readonly start: number;
      readonly end: number;
      readonly hold: 'all' | 'last-chunk';
      readonly isLast: boolean;
      readonly hash: boolean;
    }
  /** Let readers see the piece that was just received. With `store`, write it too, and on failure give `write-failed`. */
  | { readonly type: 'accept-piece'; readonly fetch: number; readonly piece: number; readonly store: boolean }
  /** Unless the last write fails, record the copy as whole. Answer with `stored` or `write-failed`. */
  | { readonly type: 'commit'; readonly fetch: number; readonly copy: EdgeCopy }
  /** Let go of the source, and forget the bytes that are held back. */
  | { readonly type: 'close-source'; readonly fetch: number }
  /** No more bytes will come: let go of the source, and stop the deliveries that wait for more. */
  | { readonly type: 'end-fetch'; readonly fetch: number }
  /** Free one piece of the buffer, or without `piece` the whole buffer. */
  | { readonly type: 'free-buffer'; readonly fetch: number; readonly piece?: number }
  /** Ask the origin for the file's version, for a fetch, a read or the edge itself. Answer with `version-checked`. */
  | {
      readonly type: 'check-version';
      readonly task: number;
      readonly path: string;
      readonly mount: string;
      /** For `Origin.probe`. */
      readonly known?: FileInfo;
      readonly fetch?: number;
      readonly read?: CallId;
    }
  /** Give the reader these bytes of a stored copy, at its own pace. Answer with `delivered`. */
  | {
      readonly type: 'deliver-copy';
      readonly read: CallId;
      readonly copy: EdgeCopy;
      readonly start: number;
      readonly end: number;
      readonly sink?: (bytes: Uint8Array) => void;
    }
  /**
   * Give the reader these bytes of one piece: with `digest`, from the store if the piece matches it, and otherwise from
   * the buffer as they become visible. Answer with `delivered`, early if the piece has been freed or will not come.
   * With `holdLast`, count the last chunk as delivered, but keep it back until `release-chunk`.
   */
  | {
      readonly type: 'deliver-piece';
      readonly read: CallId;
      readonly fetch: number;
      readonly start: number;
      readonly end: number;
      readonly digest?: Uint8Array;
      readonly holdLast: boolean;
      readonly sink?: (bytes: Uint8Array) => void;
    }
  /** Give the reader the chunk that was kept back, which ends at `end`. Answer with `delivered`. */
  | { readonly type: 'release-chunk'; readonly read: CallId; readonly end: number }
  /** The read is over. With `failure`, its body must throw that error, and deliver nothing more. */
  | { readonly type: 'end-read'; readonly read: CallId; readonly failure?: { readonly error: unknown } };

/** What a `DemandDelivery` machine gives. */
export type EdgeOutput =
  | LinkOutput<MirrorMessage>
  | CallResult<EdgeResults>
  | EdgeTask
  /**
   * Send an edge what it asked for. From a `copy`, check each piece against its digest first, and give `spoiled` if one
   * fails. Without a copy, send the fetch's bytes as they arrive, which `relay` arranges.
   */
  | {
      readonly type: 'serve';
      readonly to: NodeId;
      readonly request: Extract<MirrorMessage, { type: 'fetch' }>;
      readonly fetch: number;
      readonly copy?: EdgeCopy;
    }
  /** Stop a transfer that nothing waits for. */
  | { readonly type: 'decline'; readonly from: NodeId; readonly request: number; readonly transfer?: number }
  /** Remove from the store what this fetch put there, before anything else is written. */
  | { readonly type: 'erase'; readonly fetch: number; readonly size: number }
  /** This file should be fetched. Answer with `begin-prefetch`, or fetch it and answer with `prefetch-ended`. */
  | { readonly type: 'prefetch'; readonly info: FileInfo }
  /** Measure how busy the edge is, and answer with `sampled`. */
  | { readonly type: 'sample' }
  /** Store the `update`, or without one the whole tree, which is `snapshot`. */
  | { readonly type: 'save-tree'; readonly update?: TreeUpdate; readonly snapshot?: TreeSnapshot }
  /** The last directory server has become unreachable, or one is reachable again. */
  | { readonly type: 'staleness'; readonly stale: boolean }
  /** One of the machine's fetches has stored a file. `from` is the edge that sent its end; undefined for the origin. */
  | { readonly type: 'fetched'; readonly path: string; readonly size: number; readonly from: NodeId | undefined }
  /** Something went wrong that the machine has worked around. */
  | { readonly type: 'warning'; readonly message: string };

export type EdgeEffect = Exclude<EdgeOutput, LinkOutput<MirrorMessage> | CallResult<EdgeResults>>;
export type Task<Type extends EdgeEffect['type']> = Extract<EdgeEffect, { type: Type }>;
export type EdgeStep = Step<MirrorMessage, EdgeEffect, EdgeResults>;
