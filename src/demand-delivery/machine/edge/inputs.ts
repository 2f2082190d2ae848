import type { CallId, CancelInput, LinkInput } from '../../../core/inputs.js';
import type { NodeId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { MirrorMessage } from '../../messages.js';
import type { TreeSnapshot } from '../tree/updates.js';
import type { EdgeCopy, EdgeWantedBytes } from './content.js';

/**
 * What a `DemandDelivery` machine takes.
 *
 * Give it `read` or `open`, and it runs the fetches and hands out `EdgeTask`s. A program may instead run fetches of its
 * own, by `find-source` and the inputs after it, and then has to verify and resume them itself. Do not mix the two ways
 * on one machine: each numbers the fetches.
 */
export type EdgeInput =
  | LinkInput<MirrorMessage>
  /** Also ends a read whose `open` or `relay` has already resolved. */
  | CancelInput
  /** Comes first, with what the store holds. New fetches are numbered above `lastId` and above every copy. */
  | {
      readonly type: 'start';
      readonly stored?: TreeSnapshot;
      readonly copies: readonly EdgeCopy[];
      readonly lastId?: number;
    }
  /** Resolves once there is a tree to serve. */
  | { readonly type: 'await-tree'; readonly call: CallId }
  /**
   * Reads a file, or a range of it. `read` settles when the last byte has been delivered. `open` resolves as soon as the
   * file is described, and `end-read` then tells how its body ends. From here on, `call` is the id of the read.
   */
  | {
      readonly type: 'read' | 'open';
      readonly call: CallId;
      readonly path: string;
      readonly start?: number;
      readonly end?: number;
      /** The machine never calls it, but repeats it in the read's tasks. A `Workbench` gives it the bytes. */
      readonly sink?: (bytes: Uint8Array) => void;
    }
  /** As the methods of `Edge`, except that `stat` may give a `provisional` answer. */
  | { readonly type: 'stat'; readonly call: CallId; readonly path: string }
  | { readonly type: 'list'; readonly call: CallId; readonly path: string }
  | { readonly type: 'refresh' | 'purge'; readonly call: CallId; readonly path: string }
  /** Answers a `serve` that has no copy. Like `open`, but it reads only from that fetch, for another edge. */
  | { readonly type: 'relay'; readonly call: CallId; readonly fetch: number; readonly start: number }
  /** Answers `prefetch`, by leaving the fetch to the machine. */
  | { readonly type: 'begin-prefetch'; readonly info: FileInfo }
  /** A transfer from another edge began. `transfer` is any number of the caller's, which the machine repeats. */
  | { readonly type: 'offered'; readonly from: NodeId; readonly request: number; readonly transfer?: number }
  /** Answers `open-source`. No `info`: the origin has no such file. An edge that sends a whole copy gives `digests`. */
  | { readonly type: 'source-opened'; readonly fetch: number; readonly info?: FileInfo; readonly digests?: Uint8Array }
  /** Answers `receive-piece`, with the SHA-256 of the whole piece if that was asked for. */
  | { readonly type: 'piece-received'; readonly fetch: number; readonly digest?: Uint8Array }
  /** Answers `open-source` or `receive-piece`. `offset` is the end of the bytes that readers can already see. */
  | { readonly type: 'source-failed'; readonly fetch: number; readonly error: unknown; readonly offset?: number }
  /** Answers `check-version`. With neither `version` nor `error`, the origin has no such file. Give `info` if you have it. */
  | {
      readonly type: 'version-checked';
      readonly task: number;
      readonly version?: string;
      readonly info?: FileInfo;
      readonly error?: unknown;
    }
  /** Answers the tasks that deliver. `offset` is how far the reader got, and `error` is the store's. */
  | { readonly type: 'delivered'; readonly read: CallId; readonly offset: number; readonly error?: unknown }
  /** The store refused a piece or a `commit`. */
  | { readonly type: 'write-failed'; readonly fetch: number; readonly error: unknown }
  /** The whole file is in the store. Answers `commit`. */
  | { readonly type: 'stored'; readonly copy: EdgeCopy }
  /** A copy cannot be read, or a fetch of the caller's own will store nothing after all. */
  | { readonly type: 'spoiled'; readonly fetch: number; readonly path: string }
  /** The caller itself reads what a fetch has stored. Meanwhile an outdated copy stays, unless its room is needed. */
  | { readonly type: 'read-began' | 'read-ended'; readonly fetch: number; readonly path: string }
  /** Answers `sample`. */
  | { readonly type: 'sampled'; readonly users: number; readonly load: number }
  /** Begins a fetch of the caller's own, or finds it another source after `fault`. */
  | {
      readonly type: 'find-source';
      readonly call: CallId;
      readonly fetch: number;
      readonly want: EdgeWantedBytes;
      readonly fault?: 'broke-off' | 'wrong-bytes';
    }
  /** The source of such a fetch has described the file. Resolves to whether room was set aside to keep it. */
  | { readonly type: 'described'; readonly call: CallId; readonly fetch: number; readonly info: FileInfo }
  /** Such a fetch is over, however it ended. */
  | { readonly type: 'fetch-ended'; readonly fetch: number }
  /** Answers `prefetch`, when the caller has fetched the file itself. */
  | { readonly type: 'prefetch-ended'; readonly path: string };

export type EdgeCommand = Exclude<EdgeInput, LinkInput<MirrorMessage> | CancelInput>;
