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
  /** The paths that no other client took, sorted. */
  leave: readonly string[];
}

export type FileSnapshot = FinalWriterResults['open'];

/** Work on the store or the network. Each is answered by one `done`. */
export type FinalWriterTask =
  /** Stores a new copy. A tombstone has no `data`. */
  | { readonly type: 'save'; readonly copy: FileCopy; readonly data: Uint8Array | undefined }
  /** Stores a copy's new `role` and `provisional`. */
  | { readonly type: 'mark'; readonly copy: FileCopy }
  /** Reads a copy's content. */
  | { readonly type: 'load'; readonly copy: FileCopy }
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
  /** Deletes a copy once the tasks that use it are over. With `supersededBy`, its content is reported first. */
  | { readonly type: 'discard'; readonly copy: FileCopy; readonly supersededBy?: FileVersion | undefined }
  /** After `watch`: the site has learnt of a new version. */
  | { readonly type: 'changed'; readonly path: string; readonly version: FileVersion }
  /** A stored copy was corrupt, and is being discarded. */
  | { readonly type: 'damaged'; readonly path: string };

export type FinalWriterOutput = LinkOutput<FinalWriterMessage> | CallResult<FinalWriterResults> | FinalWriterEffect;
