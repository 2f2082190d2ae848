import type { NodeId } from '../../../core/adapters.js';
import type { CallId, CancelInput, LinkInput } from '../../../core/inputs.js';
import type { CallOutput, LinkOutput } from '../../../core/outputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { BundleEntry } from '../../bundle/manifest.js';
import type { SessionMessage } from '../../messages.js';
import type { ConflictReason, OfflineBlob, OfflineStoreContents } from '../../records.js';

/** Where incoming content goes. It is hashed on the way, even to `nowhere`. */
export type OfflineSink = 'memory' | 'nowhere' | { readonly blob: string };

export interface Received {
  readonly sha256: string;
  /** Empty unless the sink was `memory`. */
  readonly data: Uint8Array;
}

/** A piece of I/O that the machine asks for: of the store, of the origin, or between members. */
export type OfflineTask =
  | { readonly kind: 'load' }
  | { readonly kind: 'save'; readonly key: string; readonly bytes: Uint8Array }
  | { readonly kind: 'erase'; readonly key: string }
  | { readonly kind: 'read-blob'; readonly content: OfflineBlob }
  | { readonly kind: 'probe' }
  | { readonly kind: 'stat'; readonly path: string }
  | { readonly kind: 'list'; readonly path: string }
  | { readonly kind: 'download'; readonly path: string; readonly sink: OfflineSink }
  | { readonly kind: 'write'; readonly path: string; readonly data: Uint8Array; readonly ifVersion: string | null }
  | { readonly kind: 'remove'; readonly path: string; readonly ifVersion: string }
  /** Without `size`, it is a listing. */
  | {
      readonly kind: 'receive';
      readonly from: NodeId;
      readonly id: number;
      readonly size?: number;
      readonly sink: OfflineSink;
    }
  /** Without `source`, it tells the member that the offer no longer stands. */
  | { readonly kind: 'serve'; readonly to: NodeId; readonly id: number; readonly source?: OfflineBlob | Uint8Array };

/** What each task yields. */
interface Results {
  load: OfflineStoreContents;
  save: undefined;
  erase: undefined;
  /** Undefined if the blob is missing or damaged. */
  'read-blob': Uint8Array | undefined;
  probe: undefined;
  stat: FileInfo | undefined;
  list: readonly FileInfo[] | undefined;
  download: (Received & { info: FileInfo }) | undefined;
  write: FileInfo;
  remove: undefined;
  /** Undefined if the member did not deliver. */
  receive: Received | undefined;
  serve: undefined;
}

export type TaskOf<Kind extends OfflineTask['kind']> = Extract<OfflineTask, { kind: Kind }>;
export type ResultOf<T extends OfflineTask> = Results[T['kind']];
export type Outcome = { readonly value: unknown } | { readonly error: unknown };

/** Bytes that the application gave, with their SHA-256 in hexadecimal. */
export interface OfflineWrite {
  readonly data: Uint8Array;
  readonly sha256: string;
}

/** What the application asks for. Each is answered by `resolve` or `reject`. */
export type OfflineOperation =
  | { readonly type: 'read' | 'inspect' | 'unhoard'; readonly path: string }
  | { readonly type: 'list'; readonly path: string; readonly partial: boolean }
  | { readonly type: 'change'; readonly path: string; readonly written: OfflineWrite | undefined }
  | { readonly type: 'hoard'; readonly path: string; readonly priority: number }
  | { readonly type: 'reintegrate' | 'conflicts' }
  | { readonly type: 'settle'; readonly path: string; readonly keep: 'mine' | 'theirs' | OfflineWrite }
  | { readonly type: 'plan-export'; readonly bundle: number; readonly paths: readonly string[] }
  | {
      readonly type: 'end-export';
      readonly bundle: number;
      readonly damaged?: { readonly path: string; readonly blob: string };
    }
  | { readonly type: 'plan-import'; readonly entries: readonly BundleEntry[] }
  | {
      readonly type: 'commit-import';
      readonly entries: readonly BundleEntry[];
      /** The blob that holds each file, by path. */
      readonly staged: ReadonlyMap<string, string>;
    };

export type MissCompensationCommand =
  | (OfflineOperation & { readonly call: CallId })
  | { readonly type: 'start' }
  | { readonly type: 'task-done'; readonly id: number; readonly outcome: Outcome; readonly wallTime: number };

export type MissCompensationEffect =
  | { readonly type: 'task'; readonly id: number; readonly task: OfflineTask }
  | { readonly type: 'connection'; readonly connected: boolean }
  | { readonly type: 'conflict'; readonly path: string; readonly reason: ConflictReason }
  | { readonly type: 'compensated'; readonly path: string; readonly from: NodeId }
  | { readonly type: 'evicted'; readonly path: string }
  | { readonly type: 'error'; readonly error: unknown };

export type MissCompensationInput = LinkInput<SessionMessage> | CancelInput | MissCompensationCommand;
export type MissCompensationOutput = LinkOutput<SessionMessage> | CallOutput | MissCompensationEffect;

export interface MissCompensationSettings {
  readonly id: NodeId;
  /** The origin's id. */
  readonly origin: string;
  readonly writable: boolean;
  readonly sessionServer: NodeId | undefined;
  /** The trees that other members may read. */
  readonly share: readonly string[];
  readonly maxBytes: number;
  readonly maxKnownNames: number;
  readonly leaseMs: number;
  readonly timeoutMs: number;
  readonly hoardWalkMs: number;
  readonly newFileInDoubt: 'resend' | 'conflict';
  /** Differs at each start. Blobs are named after it. */
  readonly run: string;
}

/** How long anyone waits for something that is welcome but not needed. */
export function softTimeoutMs({ leaseMs, timeoutMs }: MissCompensationSettings): number {
  return Math.min(timeoutMs, leaseMs / 5);
}
