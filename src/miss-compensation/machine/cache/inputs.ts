import type { CallId, CancelInput, LinkInput } from '../../../core/inputs.js';
import type { BundleEntry } from '../../bundle/manifest.js';
import type { SessionMessage } from '../../messages.js';
import type { OfflineTaskAnswer, OfflineTaskOutcome } from './tasks.js';

/** Bytes that the application gave, with their SHA-256 in hexadecimal. */
export interface OfflineWrite {
  readonly data: Uint8Array;
  readonly sha256: string;
}

/** What the application asks for. Each is answered by `resolve` or `reject`: see `MissCompensationResults`. */
export type OfflineOperation =
  /** Reads a file: this cache's change to it, or else from the origin, the cached copy or a member. */
  | { readonly type: 'read'; readonly path: string }
  /** Tells the state of a file in this cache, without any I/O. */
  | { readonly type: 'inspect'; readonly path: string }
  /** Lists a directory. With `partial`, the known names will do if no whole listing can be had. */
  | { readonly type: 'list'; readonly path: string; readonly partial: boolean }
  /** Logs a write, or without `written` a removal. */
  | { readonly type: 'change'; readonly path: string; readonly written: OfflineWrite | undefined }
  /** Describes a file or a directory, as its entry in a listing would. */
  | { readonly type: 'stat'; readonly path: string }
  /** Logs the changes that move a file, or a directory with all below it. */
  | { readonly type: 'rename'; readonly from: string; readonly to: string }
  /** Logs the removal of a file, or of a directory with all below it. */
  | { readonly type: 'remove-tree'; readonly path: string }
  /** Before a close: sends the change log for as long as the origin keeps taking changes. */
  | { readonly type: 'flush' }
  /** Fetches a file or a tree, and from then on keeps it up to date. */
  | { readonly type: 'hoard'; readonly path: string; readonly priority: number }
  | { readonly type: 'unhoard'; readonly path: string }
  /** Sends the change log to the origin now, and checks the unchecked copies. */
  | { readonly type: 'reintegrate' }
  /** Describes the open conflicts. */
  | { readonly type: 'conflicts' }
  /** Resolves a conflict with one side, or with merged content. */
  | { readonly type: 'settle'; readonly path: string; readonly keep: 'mine' | 'theirs' | OfflineWrite }
  /** Picks the files of an export, and keeps their blobs until `end-export`. The caller chooses the number `bundle`. */
  | { readonly type: 'plan-export'; readonly bundle: number; readonly paths: readonly string[] }
  /** Ends an export. `damaged` names a copy that could not be read back, which the cache then drops. */
  | {
      readonly type: 'end-export';
      readonly bundle: number;
      readonly damaged?: { readonly path: string; readonly blob: string };
    }
  /** Picks the files of a bundle that the cache wants, and names a blob for each. The caller writes those blobs. */
  | { readonly type: 'plan-import'; readonly entries: readonly BundleEntry[] }
  /** Takes the files in, once the whole bundle has been read and checked. */
  | {
      readonly type: 'commit-import';
      readonly entries: readonly BundleEntry[];
      /** The blob that holds each file, by path. */
      readonly staged: ReadonlyMap<string, string>;
    };

/** The inputs of an offline cache that do not come from the link. */
export type MissCompensationCommand =
  | (OfflineOperation & { readonly call: CallId })
  /** The first input. The machine joins the session server and asks for its store to be loaded. */
  | { readonly type: 'start' }
  /**
   * Answers the `task` output with the same `id`. `wallTime` is the time of day, in milliseconds since 1970.
   * Repeat the task's `kind`, and the compiler checks the outcome against it.
   */
  | ({ readonly type: 'task-done'; readonly id: number; readonly wallTime: number } & (
      | OfflineTaskAnswer
      | { readonly kind?: undefined; readonly outcome: OfflineTaskOutcome }
    ));

/** Everything that `MissCompensation.step` takes. */
export type MissCompensationInput = LinkInput<SessionMessage> | CancelInput | MissCompensationCommand;
