import type { NodeId } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import type { CallResult, LinkOutput } from '../../../core/outputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { FinalWriterMessage } from '../../messages.js';
import type { FileVersion } from '../../version.js';
import type { FileCopy } from './inputs.js';

/** How a close ended. `mine` is what was not published: undefined for a removal. */
export type CloseResult =
  | { outcome: 'unchanged' }
  | { outcome: 'committed'; version: string }
  | { outcome: 'superseded'; mine: Uint8Array | undefined };

/** What each call resolves to, by the `type` of its command. */
export interface FinalWriterResults {
  /**
   * `data` is undefined if there is no such file. Give `version` as the `base` of a write that changes this content.
   */
  open: { readonly version: FileVersion | undefined; readonly data: Uint8Array | undefined };
  write: CloseResult;
  list: readonly FileInfo[];
  /** Sorted by path, and oldest first. `mine` is undefined for a removal. */
  conflicts: readonly {
    readonly path: string;
    readonly version: FileVersion;
    /** The version that it lost to, or a later one if the client knows of any. */
    readonly by: FileVersion;
    readonly mine: Uint8Array | undefined;
  }[];
  'resolve-conflict': undefined;
  /** The paths that no other client took, sorted. */
  leave: readonly string[];
}

export type FileSnapshot = FinalWriterResults['open'];

/** Work on the store or the network. Each is answered by one `done`. */
export type FinalWriterTask =
  /** Stores a new copy. A tombstone has no `data`. */
  | { readonly type: 'save'; readonly copy: FileCopy; readonly data: Uint8Array | undefined }
  /** Stores all of a copy's record but its key, path and version. With `announce`, its conflict is reported first. */
  | { readonly type: 'mark'; readonly copy: FileCopy; readonly announce?: boolean | undefined }
  /** Reads a copy's content. With `verify`, all that matters is whether it is sound, and `data` may be left out. */
  | { readonly type: 'load'; readonly copy: FileCopy; readonly verify?: boolean | undefined }
  /** Sends a copy's content to another client, whose machine gets `header` in an `arriving` input. */
  | { readonly type: 'transmit'; readonly copy: FileCopy; readonly to: NodeId; readonly header: FinalWriterMessage }
  /** Reads the content of a transfer that is arriving. */
  | { readonly type: 'receive'; readonly transfer: number; readonly size: number };

/** The outputs that are neither for the link nor the result of a call. Only tasks are answered. */
export type FinalWriterEffect =
  /** `call` is the call that the task serves, if it serves exactly one. */
  | (FinalWriterTask & { readonly task: number; readonly call?: CallId })
  /** Stops a transfer that is arriving. */
  | { readonly type: 'refuse'; readonly transfer: number }
  /**
   * Deletes a copy once the tasks that use it are over. With `supersededBy`, its content is reported first. What is left
   * of a `damaged` copy may be kept for salvage.
   */
  | {
      readonly type: 'discard';
      readonly copy: FileCopy;
      readonly supersededBy?: FileVersion | undefined;
      readonly damaged?: boolean | undefined;
    }
  /** After `watch`: the site has learnt of a new version. */
  | { readonly type: 'changed'; readonly path: string; readonly version: FileVersion }
  /** A stored copy was corrupt, and is being discarded. */
  | { readonly type: 'damaged'; readonly path: string };

export type FinalWriterOutput = LinkOutput<FinalWriterMessage> | CallResult<FinalWriterResults> | FinalWriterEffect;
