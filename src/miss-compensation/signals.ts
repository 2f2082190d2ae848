import type { NodeId } from '../core/adapters.js';
import type { FileInfo } from '../core/storage.js';
import type { CallId } from '../runtime/calls.js';
import type { DriverInput, DriverOutput } from '../runtime/driver.js';
import type { BundleEntry } from './bundle/manifest.js';
import type { SessionMessage } from './messages.js';
import type { ConflictReason, Content, Saved } from './records.js';

/** Where incoming content goes. It is hashed on the way, even to `nowhere`. */
export type Sink = 'memory' | 'nowhere' | { readonly blob: string };

export interface Received {
  readonly sha256: string;
  /** Empty unless the sink was `memory`. */
  readonly data: Uint8Array;
}

/** Each piece of I/O that the machine can ask for: what it is given, and what it yields. */
export interface Tasks {
  load: [object, Saved];
  save: [{ key: string; bytes: Uint8Array }, undefined];
  erase: [{ key: string }, undefined];
  /** Undefined if the blob is missing or damaged. */
  'read-blob': [{ content: Content }, Uint8Array | undefined];
  probe: [object, undefined];
  stat: [{ path: string }, FileInfo | undefined];
  list: [{ path: string }, readonly FileInfo[] | undefined];
  download: [{ path: string; sink: Sink }, (Received & { info: FileInfo }) | undefined];
  write: [{ path: string; data: Uint8Array; ifVersion: string | null }, FileInfo];
  remove: [{ path: string; ifVersion: string }, undefined];
  /** Undefined if the member did not deliver. Without `size`, it is a listing. */
  receive: [{ from: NodeId; id: number; size?: number; sink: Sink }, Received | undefined];
  /** Without `source`, it tells the member that the offer no longer stands. */
  serve: [{ to: NodeId; id: number; source?: Content | Uint8Array }, undefined];
}

export type Task = { [Kind in keyof Tasks]: { readonly kind: Kind } & Readonly<Tasks[Kind][0]> }[keyof Tasks];
export type ResultOf<T extends Task> = Tasks[T['kind']][1];
export type Outcome = { readonly value: unknown } | { readonly error: unknown };

/** Bytes that the application gave, with their SHA-256 in hexadecimal. */
export interface Written {
  readonly data: Uint8Array;
  readonly sha256: string;
}

/** What the application asks for. Each is answered by `resolve` or `reject`. */
export type Operation =
  | { readonly type: 'read' | 'inspect' | 'unhoard'; readonly path: string }
  | { readonly type: 'list'; readonly path: string; readonly partial: boolean }
  | { readonly type: 'change'; readonly path: string; readonly written: Written | undefined }
  | { readonly type: 'hoard'; readonly path: string; readonly priority: number }
  | { readonly type: 'reintegrate' | 'conflicts' }
  | { readonly type: 'settle'; readonly path: string; readonly keep: 'mine' | 'theirs' | Written }
  | { readonly type: 'plan-export'; readonly bundle: number; readonly paths: readonly string[] }
  | { readonly type: 'end-export'; readonly bundle: number }
  | { readonly type: 'plan-import'; readonly entries: readonly BundleEntry[] }
  | {
      readonly type: 'commit-import';
      readonly entries: readonly BundleEntry[];
      /** The blob that holds each file, by path. */
      readonly staged: ReadonlyMap<string, string>;
    };

export type Command =
  | (Operation & { readonly call: CallId })
  | { readonly type: 'start' }
  | { readonly type: 'task-done'; readonly id: number; readonly outcome: Outcome; readonly wallTime: number };

export type Effect =
  | { readonly type: 'task'; readonly id: number; readonly task: Task }
  | { readonly type: 'connection'; readonly connected: boolean }
  | { readonly type: 'conflict'; readonly path: string; readonly reason: ConflictReason }
  | { readonly type: 'compensated'; readonly path: string; readonly from: NodeId }
  | { readonly type: 'evicted'; readonly path: string }
  | { readonly type: 'error'; readonly error: unknown };

export type MissCompensationInput = DriverInput<SessionMessage> | Command;
export type MissCompensationOutput = DriverOutput<SessionMessage> | Effect;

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
  /** Differs at each start. Blobs are named after it. */
  readonly run: string;
}

/** How long anyone waits for something that is welcome but not needed. */
export function patienceMs({ leaseMs, timeoutMs }: MissCompensationSettings): number {
  return Math.min(timeoutMs, leaseMs / 5);
}
