import type { NodeId } from '../../../core/adapters.js';
import type { CallId, CancelInput, LinkInput } from '../../../core/inputs.js';
import type { CallOutput, LinkOutput } from '../../../core/outputs.js';
import type { FileCopyRole, FinalWriterMessage } from '../../messages.js';
import type { FileVersion } from '../../version.js';

export interface FinalWriterSettings {
  readonly server: NodeId;
  /** A random whole number, drawn anew for each start. */
  readonly run: number;
  readonly leaseMs: number;
  readonly timeoutMs: number;
  readonly maxBytes: number;
  readonly copies: number;
}

/** How a close ended. `mine` is what was not published: undefined for a removal. */
export type CloseResult =
  | { outcome: 'unchanged' }
  | { outcome: 'committed'; version: string }
  | { outcome: 'superseded'; mine: Uint8Array | undefined };

/** One version of one file in a client's store. */
export interface FileCopy {
  /** Never used twice, so that no two operations on the store can be confused. */
  readonly key: string;
  readonly path: string;
  readonly version: FileVersion;
  readonly role: FileCopyRole;
  /** It was saved under `serial`, and the server has not been heard to accept it. */
  readonly provisional: boolean;
}

/** What an `open` resolves to. */
export interface FileSnapshot {
  readonly version: FileVersion | undefined;
  readonly data: Uint8Array | undefined;
}

/** How a task ended. `damaged`: the stored copy that it had to read is of no use. */
export type FinalWriterTaskResult =
  | { readonly ok: true; readonly data?: Uint8Array }
  | { readonly ok: false; readonly error: unknown; readonly damaged: boolean };

/** Work on the store or the network. Each is answered by one `done`. */
export type FinalWriterTask =
  | { readonly type: 'save'; readonly copy: FileCopy; readonly data: Uint8Array | undefined }
  /** Stores a new role, and that the copy is no longer provisional. */
  | { readonly type: 'mark'; readonly copy: FileCopy }
  | { readonly type: 'load'; readonly copy: FileCopy }
  | { readonly type: 'transmit'; readonly copy: FileCopy; readonly to: NodeId; readonly header: FinalWriterMessage }
  | { readonly type: 'receive'; readonly transfer: number; readonly size: number };

export type FinalWriterCommand =
  | { readonly type: 'start'; readonly copies: readonly FileCopy[] }
  | { readonly type: 'open'; readonly call: CallId; readonly path: string }
  /** Without `data`, a removal. A `blind` write replaces whatever there is; any other is built on `base`. */
  | {
      readonly type: 'write';
      readonly call: CallId;
      readonly path: string;
      readonly data: Uint8Array | undefined;
      readonly blind: boolean;
      readonly base: FileVersion | undefined;
    }
  | { readonly type: 'list'; readonly call: CallId; readonly path: string }
  | { readonly type: 'watch' }
  /** Hands on what only this client has. The call resolves to the paths that nobody took. */
  | { readonly type: 'leave'; readonly call: CallId }
  /** A transfer has begun, which the machine must `receive` or `refuse`. */
  | { readonly type: 'arriving'; readonly from: NodeId; readonly transfer: number; readonly header: FinalWriterMessage }
  | { readonly type: 'done'; readonly task: number; readonly result: FinalWriterTaskResult };

export type FinalWriterEffect =
  | (FinalWriterTask & { readonly task: number })
  | { readonly type: 'refuse'; readonly transfer: number }
  /** Deletes a copy once the tasks that use it are over. With `supersededBy`, its content is reported first. */
  | { readonly type: 'discard'; readonly copy: FileCopy; readonly supersededBy?: FileVersion | undefined }
  | { readonly type: 'changed'; readonly path: string; readonly version: FileVersion }
  | { readonly type: 'damaged'; readonly path: string };

export type FinalWriterInput = LinkInput<FinalWriterMessage> | CancelInput | FinalWriterCommand;
export type FinalWriterOutput = LinkOutput<FinalWriterMessage> | CallOutput | FinalWriterEffect;
