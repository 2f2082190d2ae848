import type { NodeId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { OfflineBlob, OfflineStoreContents } from '../../records.js';

/** Where incoming content goes: into the task's result, nowhere, or into the store. It is always hashed on the way. */
export type OfflineSink = 'memory' | 'nowhere' | { readonly blob: string };

/**
 * A piece of I/O that the machine asks for: of the store, of the origin, or between members. The blob `name` is kept
 * in the store under the key `offline/blob/name`.
 */
export type OfflineTask =
  /** Read the whole store. This is the first task after `start`, and every call waits for it. */
  | { readonly kind: 'load' }
  /** Write one key of the store, wholly or not at all. */
  | { readonly kind: 'save'; readonly key: string; readonly bytes: Uint8Array }
  /** Delete one key of the store, if it is there. */
  | { readonly kind: 'erase'; readonly key: string }
  /** With `verify`, content that does not have its hash counts as damaged. */
  | { readonly kind: 'read-blob'; readonly content: OfflineBlob; readonly verify?: true }
  /** Find out whether the origin is reachable. Any answer from it is a success, even a refusal. */
  | { readonly kind: 'probe' /** Only the `treeId` is wanted. */; readonly onlyTreeId?: true }
  /** Ask the origin what is at a path. */
  | { readonly kind: 'stat'; readonly path: string }
  /** Ask the origin what a directory holds. */
  | { readonly kind: 'list'; readonly path: string }
  /** Read a file from the origin into `sink`. */
  | { readonly kind: 'download'; readonly path: string; readonly sink: OfflineSink }
  /** Write a file at the origin if it still has the version `ifVersion`, or for null, if there is no file. */
  | { readonly kind: 'write'; readonly path: string; readonly data: Uint8Array; readonly ifVersion: string | null }
  /**
   * Remove a file at the origin if it still has the version `ifVersion`. With `isDirectory`, remove a directory if it is
   * empty. That is asked only of a machine whose settings have `removesDirectories`.
   */
  | { readonly kind: 'remove'; readonly path: string; readonly ifVersion: string; readonly isDirectory?: true }
  /** Take the content that a member sends in answer to the `fetch` message `id`. Without `size`, it is a listing. */
  | {
      readonly kind: 'receive';
      readonly from: NodeId;
      readonly id: number;
      readonly size?: number;
      readonly sink: OfflineSink;
    }
  /** Send content to a member in answer to its `fetch`. Without `source`, make its `receive` fail: the offer has lapsed. */
  | { readonly kind: 'serve'; readonly to: NodeId; readonly id: number; readonly source?: OfflineBlob | Uint8Array };

/** The value with which each kind of task succeeds. A `sha256` is in hexadecimal. */
export interface OfflineTaskResults {
  /** See `decodeOfflineStore`. */
  load: OfflineStoreContents;
  save: undefined;
  erase: undefined;
  /** Undefined if the blob is missing or damaged. */
  'read-blob': Uint8Array | undefined;
  /** The origin's `treeId`, if it has one. */
  probe: string | undefined;
  /** Undefined if nothing is at the path. */
  stat: FileInfo | undefined;
  /** Sorted by path. Undefined if there is no such directory. */
  list: (readonly FileInfo[] & { readonly leftOut?: readonly string[] }) | undefined;
  /** Undefined if there is no such file. `data` is empty unless the sink was `memory`. */
  download: { readonly info: FileInfo; readonly sha256: string; readonly data: Uint8Array } | undefined;
  /** The file as the origin now has it. */
  write: FileInfo;
  remove: undefined;
  /** Undefined if the member did not deliver. `data` is empty unless the sink was `memory`. */
  receive: { readonly sha256: string; readonly data: Uint8Array } | undefined;
  serve: undefined;
}

/**
 * How a task ended. For a task on the origin, an error with the code FORBIDDEN, NOT_FOUND or CONFLICT is the origin's
 * answer, and one with the code UNAVAILABLE means that the origin is unreachable.
 */
export type OfflineTaskOutcome<Value = unknown> = { readonly value: Value } | { readonly error: unknown };

/** A task's kind together with an outcome that is right for that kind. */
export type OfflineTaskAnswer = {
  [Kind in keyof OfflineTaskResults]: {
    readonly kind: Kind;
    readonly outcome: OfflineTaskOutcome<OfflineTaskResults[Kind]>;
  };
}[keyof OfflineTaskResults];

export type TaskOf<Kind extends OfflineTask['kind']> = Extract<OfflineTask, { kind: Kind }>;

/** Content that has gone into a sink. */
export type Received = NonNullable<OfflineTaskResults['receive']>;

const ORIGIN_TASKS: readonly OfflineTask['kind'][] = ['probe', 'stat', 'list', 'download', 'write', 'remove'];

export function isOnOrigin(task: OfflineTask): boolean {
  return ORIGIN_TASKS.includes(task.kind);
}
