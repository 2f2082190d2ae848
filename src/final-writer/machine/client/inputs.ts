import type { NodeId } from '../../../core/adapters.js';
import type { CallId, CancelInput, LinkInput } from '../../../core/inputs.js';
import type { FileCopyRole, FinalWriterMessage } from '../../messages.js';
import type { FileVersion } from '../../version.js';

/** One version of one file in a client's store. */
export interface FileCopy {
  /** Never used twice, so that no two operations on the store can be confused. */
  readonly key: string;
  readonly path: string;
  readonly version: FileVersion;
  readonly role: FileCopyRole;
  /** The copy was saved under the `serial` ordering, and the client has not yet heard that the server accepted it. */
  readonly provisional: boolean;
}

/**
 * How a task ended. `load` and `receive` give `data`. `damaged`: the stored copy that the task had to read is corrupt.
 */
export type FinalWriterTaskResult =
  | { readonly ok: true; readonly data?: Uint8Array }
  | { readonly ok: false; readonly error: unknown; readonly damaged: boolean };

/** The inputs that come from the application and from I/O. `FinalWriterResults` says what each call resolves to. */
export type FinalWriterCommand =
  /** The first input, with the copies that are in the store. `run` counts only where the settings have none. */
  | { readonly type: 'start'; readonly copies: readonly FileCopy[]; readonly run?: number }
  /** Reads the newest version of a file. */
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
  /** Lists a directory. */
  | { readonly type: 'list'; readonly call: CallId; readonly path: string }
  /** Asks for a `changed` output about each new version of any file. */
  | { readonly type: 'watch' }
  /** Hands off the files that depend on this client, before it stops. */
  | { readonly type: 'leave'; readonly call: CallId }
  /** Another client has begun a transfer, which the machine will `receive` or `refuse`. */
  | { readonly type: 'arriving'; readonly from: NodeId; readonly transfer: number; readonly header: FinalWriterMessage }
  /** Answers a task. */
  | { readonly type: 'done'; readonly task: number; readonly result: FinalWriterTaskResult };

export type FinalWriterInput = LinkInput<FinalWriterMessage> | CancelInput | FinalWriterCommand;
