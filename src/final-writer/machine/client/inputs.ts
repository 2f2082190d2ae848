import type { NodeId } from '../../../core/adapters.js';
import type { CallId, CancelInput, LinkInput } from '../../../core/inputs.js';
import type { FileCopyRole, FinalWriterMessage } from '../../messages.js';
import type { FileStamp, FileVersion } from '../../version.js';

/** One version of one file in a client's store. */
export interface FileCopy {
  /** Never used twice, so that no two operations on the store can be confused. */
  readonly key: string;
  readonly path: string;
  readonly version: FileVersion;
  readonly role: FileCopyRole;
  /** The copy was saved under the `serial` ordering, and the client has not yet heard that the server accepted it. */
  readonly provisional: boolean;
  /** The client is this version's author only in the place of another, which left or was lost. */
  readonly inherited?: boolean | undefined;
  /** The copy is a write that lost to this version. It is kept until the conflict is resolved. */
  readonly supersededBy?: FileVersion | undefined;
  /** The copy is a tombstone that the server has collected. It is kept in case the server loses its own record. */
  readonly collected?: boolean | undefined;
}

/** How a task ended. `load` and `receive` give `data`. */
export type FinalWriterTaskResult =
  | { readonly ok: true; readonly data?: Uint8Array }
  | {
      readonly ok: false;
      readonly error: unknown;
      /** The stored copy that the task had to read is corrupt. */
      readonly damaged: boolean;
      /** The store has no space. The machine evicts what it can, and tries again. */
      readonly full?: boolean | undefined;
      /** A `transmit` failed at this client's store, and not on the way or at the receiver. */
      readonly unreadable?: boolean | undefined;
    };

/** The inputs that come from the application and from I/O. `FinalWriterResults` says what each call resolves to. */
export type FinalWriterCommand =
  /**
   * The first input, with the copies that are in the store, and the paths of any that are `damaged`. `run` counts only
   * where the settings have none.
   */
  | {
      readonly type: 'start';
      readonly copies: readonly FileCopy[];
      readonly run?: number;
      readonly damaged?: readonly string[] | undefined;
      /** The other ids under which clients have run on this store. The server has them once it has answered a `list`. */
      readonly formerIds?: readonly NodeId[] | undefined;
    }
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
      /** Under any ordering, the write is `superseded` if its site knows a newer version than `base`. */
      readonly strict?: boolean | undefined;
      /** The SHA-256 of `data`. Two writes that race with equal digests are no conflict. */
      readonly digest?: string | undefined;
    }
  /** Lists a directory, or `only` one path in it. `all` includes the files that no client has. */
  | {
      readonly type: 'list';
      readonly call: CallId;
      readonly path: string;
      readonly only?: string | undefined;
      readonly all?: boolean | undefined;
    }
  /** Reads the writes that lost and that this client answers for: all, or those of one file. */
  | { readonly type: 'conflicts'; readonly call: CallId; readonly path?: string | undefined }
  /** Ends the conflict about the write with this stamp, and lets all its keepers drop it. */
  | { readonly type: 'resolve-conflict'; readonly call: CallId; readonly path: string; readonly stamp: FileStamp }
  /** Asks for a `changed` output about each new version of any file. */
  | { readonly type: 'watch' }
  /** Hands off the files that depend on this client, before it stops. `forGood`: its store ends with it. */
  | { readonly type: 'leave'; readonly call: CallId; readonly forGood?: boolean | undefined }
  /** Another client has begun a transfer, which the machine will `receive` or `refuse`. */
  | { readonly type: 'arriving'; readonly from: NodeId; readonly transfer: number; readonly header: FinalWriterMessage }
  /** Answers a task. */
  | { readonly type: 'done'; readonly task: number; readonly result: FinalWriterTaskResult };

export type FinalWriterInput = LinkInput<FinalWriterMessage> | CancelInput | FinalWriterCommand;
