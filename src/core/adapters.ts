import type { Machine } from './machine.js';
import type { NodeId } from './peer.js';

export type { NodeId };

/** Undoes a registration. Calling it twice does no harm. */
export type Cancel = () => void;

/** Options of a call that its caller may give up on. The call then rejects with the signal's reason. */
export interface Abortable {
  signal?: AbortSignal;
}

/** A node's only source of time. */
export interface Clock {
  /** Milliseconds on a clock that never goes back. Readings mean nothing on another node or after a restart. */
  now(): number;
  /** Milliseconds since 1970. Freshness holds however wrong this is. */
  wallTime(): number;
  /** Calls back once, possibly late. A `background` timer lets the process exit while it is pending. */
  setTimer(delayMs: number, callback: () => void, options?: { background?: boolean }): Cancel;
}

/** Carries frames between nodes. It may lose, repeat, delay and reorder them. Covey never closes a transport. */
export interface Transport {
  readonly id: NodeId;
  /** The largest frame that `send` accepts: at least 512. Covey splits longer messages. */
  readonly maxFrameBytes?: number;
  /** Covey does not touch `frame` after this call, so it need not be copied. */
  send(to: NodeId, frame: Uint8Array): void;
  /** Covey listens once per transport, however many nodes share it. It may keep the frames that it is given. */
  listen(receiver: (from: NodeId, frame: Uint8Array) => void): Cancel;
  /**
   * If present, must call `flush` soon, once. While Covey is busy, it gathers messages until then, instead of until the
   * next microtask. For a transport on which each frame is costly.
   */
  defer?(flush: () => void): void;
  /** If present, the latest thing that went wrong. A node quotes it when it cannot reach a peer. */
  readonly lastProblem?: Error;
  /** If present, is shown each protocol message just before a node on this transport acts on it. For tracing. */
  observe?(from: NodeId, message: { readonly type: string }): void;
  /** If present, is shown the machine of a node on this transport after each of its steps. For checking invariants. */
  afterStep?(machine: Machine<never, unknown>, now: number): void;
}

/**
 * Where a fleet keeps the record of its members: one text per fleet, read and swapped atomically.
 * Covey derives leased, numbered views from it, so an engine needs neither a clock nor notifications.
 * Both calls must be linearizable, and reject when the engine is out of reach.
 */
export interface Membership {
  /** The fleet's record, or undefined if there is none. */
  read(fleet: string, options: Abortable): Promise<string | undefined>;
  /** Stores `next` if the record is `expected`. Either way, resolves to the record as it then stands. */
  swap(fleet: string, expected: string | undefined, next: string, options: Abortable): Promise<string | undefined>;
  /**
   * True if the record cannot be lost while any member runs. A new fleet then need not wait a lease to write.
   * It is read whenever a new record is begun, so an engine that can tell when a record was lost may make it a getter.
   */
  readonly outlivesMembers?: boolean;
}

/** What every node is made from. */
export interface NodeOptions {
  transport: Transport;
  /** Default: `systemClock`. */
  clock?: Clock;
  /** Uniform in [0, 1). A seeded source must give each start of a node a different sequence. */
  random?: () => number;
  /** Keeps fleets apart: a node ignores nodes of another name. Default "default". */
  name?: string;
  /** How long a promise between two nodes holds without renewal. Use one value in a fleet. Default 5,000. */
  leaseMs?: number;
  /** How long a call waits for a peer that says nothing. Default: three leases. */
  timeoutMs?: number;
}

/** A running node. It is usable as soon as it is created: early calls wait until it is ready. */
export interface Service extends AsyncDisposable {
  /** Stops the node. Calls still pending reject with CLOSED. */
  close(): Promise<void>;
}
