import type { CallId } from '../../../core/inputs.js';
import type { CallResult, LinkOutput } from '../../../core/outputs.js';
import type { NodeId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { BundleEntry } from '../../bundle/manifest.js';
import type { SessionMessage } from '../../messages.js';
import type { ConflictReason } from '../../records.js';
import type { CachedFile, Conflict, SkippedFile } from './reports.js';
import type { OfflineTask } from './tasks.js';

/** What each `OfflineOperation` resolves to. */
export interface MissCompensationResults {
  /** Undefined if the origin has said that there is no such file, or if this cache has removed it. */
  read: Uint8Array | undefined;
  /** Undefined if the file is not in the cache. */
  inspect: CachedFile | undefined;
  list: readonly FileInfo[];
  change: undefined;
  /** Undefined if nothing is at the path. */
  stat: FileInfo | undefined;
  rename: undefined;
  'remove-tree': undefined;
  flush: undefined;
  hoard: undefined;
  unhoard: undefined;
  /** The conflicts that are open afterwards. */
  reintegrate: readonly Conflict[];
  conflicts: readonly Conflict[];
  settle: undefined;
  'plan-export': {
    /** The bundle's manifest. It is sorted, so that each directory precedes what it holds. */
    readonly entries: readonly BundleEntry[];
    /** The blob that holds each file, by path. These blobs stay in the store until `end-export`. */
    readonly blobs: ReadonlyMap<string, string>;
    readonly skipped: readonly SkippedFile[];
  };
  'end-export': undefined;
  'plan-import': {
    /** The name of a new blob for each file that the cache wants, by path. */
    readonly blobs: ReadonlyMap<string, string>;
    readonly skipped: readonly SkippedFile[];
  };
  /** The files that were planned but not imported, such as one that was written while the bundle was read. */
  'commit-import': readonly SkippedFile[];
}

/** The outputs of an offline cache that are neither for the link nor the result of a call. */
export type MissCompensationEffect =
  /** Asks for I/O. Answer it with `task-done`. It has a `call` if it serves exactly one. */
  | { readonly type: 'task'; readonly id: number; readonly task: OfflineTask; readonly call?: CallId }
  /** The origin has become unreachable, or reachable again. */
  | { readonly type: 'connection'; readonly connected: boolean }
  /** The origin did not take a change. */
  | { readonly type: 'conflict'; readonly path: string; readonly reason: ConflictReason }
  /** A member supplied a file that this cache lacked. */
  | { readonly type: 'compensated'; readonly path: string; readonly from: NodeId }
  /** A hoarded file made way for a change or for a hoard of higher priority. */
  | { readonly type: 'evicted'; readonly path: string }
  /** Something failed that no call can report. */
  | { readonly type: 'error'; readonly error: unknown };

/** Everything that `MissCompensation.step` gives. */
export type MissCompensationOutput =
  LinkOutput<SessionMessage> | CallResult<MissCompensationResults> | MissCompensationEffect;
