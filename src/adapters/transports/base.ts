import { EventEmitter } from 'eventemitter3';
import type { Cancel, NodeId, Transport } from '../../core/adapters.js';
import { checkFunction, invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { MAX_ID_LENGTH } from '../../core/settings.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { unwrap } from './envelope.js';
import { WarnOnce } from './warn-once.js';

/** No shipped transport carries more in one frame. */
export const MAX_FRAME_BYTES = 2 ** 20;

/** How long `close` waits for frames already sent to leave. */
export const CLOSE_WITHIN_MS = 1000;

/** A transport's counters since it was opened. */
export interface TransportStats {
  /** Frames given to `send`, including those that were then dropped. */
  framesSent: number;
  framesReceived: number;
  /** Frames that the transport knows it did not pass on. Others may be lost unseen. */
  framesDropped: number;
  /** Input that was thrown away as malformed or not authenticated. */
  rejected: number;
}

export interface TransportEvents {
  /** Something that an operator may want to know. The transport carries on. With no listener, it prints a warning. */
  problem: [error: CoveyError];
}

/** A transport that holds sockets or subscriptions. Close it after the nodes that use it. */
export interface ClosableTransport extends Transport, AsyncDisposable, EventEmitter<TransportEvents> {
  readonly maxFrameBytes: number;
  stats(): TransportStats;
  /** Gives frames already sent up to a second to leave. Frames sent after this call are dropped. */
  close(): Promise<void>;
}

type Receiver = (from: NodeId, frame: Uint8Array) => void;

/** What all the shipped transports share: receivers, limits, counters and closing once. */
export abstract class BaseTransport extends EventEmitter<TransportEvents> implements ClosableTransport {
  readonly id: NodeId;
  readonly maxFrameBytes: number;
  lastProblem: CoveyError | undefined;
  readonly #stats: TransportStats = { framesSent: 0, framesReceived: 0, framesDropped: 0, rejected: 0 };
  /** Copied on write, so that a receiver may cancel while `deliver` is looping over the array. */
  #receivers: readonly { receive: Receiver }[] = [];
  readonly #warnings: WarnOnce;
  #closing: Promise<void> | undefined;

  constructor(id: NodeId, maxFrameBytes = MAX_FRAME_BYTES) {
    super();
    this.id = id;
    this.maxFrameBytes = maxFrameBytes;
    const wanted = (): boolean => !this.closed && this.listenerCount('problem') === 0;
    this.#warnings = new WarnOnce(`the transport ${show(id)}`, wanted);
  }

  /** Passes a frame on, or returns false to drop it. */
  protected abstract transmit(to: NodeId, frame: Uint8Array): boolean;
  protected abstract release(): Promise<void>;

  /** Called with each problem that has no listener. Prints the first of each `kind`, which by default is its code. */
  protected warn(problem: CoveyError, kind?: string): void {
    this.#warnings.warn(problem, kind);
  }

  get closed(): boolean {
    return this.#closing !== undefined;
  }

  // Nodes send from timers, where nobody could catch an error, so a bad call is reported and never thrown.
  send(to: NodeId, frame: Uint8Array): void {
    this.#stats.framesSent++;
    if (this.closed) {
      this.drop();
    } else if (typeof to !== 'string' || to === '' || to.length > MAX_ID_LENGTH) {
      this.drop(invalid('the id of a peer', `a string of 1 to ${MAX_ID_LENGTH} characters`, to));
    } else if (frame.length > this.maxFrameBytes) {
      const text = `a frame for ${show(to)} has ${frame.length} bytes; the limit is ${this.maxFrameBytes}.`;
      this.drop(new CoveyError('TOO_LARGE', text));
    } else if (!this.transmit(to, frame)) {
      this.drop();
    }
  }

  listen(receiver: Receiver): Cancel {
    const entry = { receive: checkFunction('receiver', receiver) };
    this.#receivers = [...this.#receivers, entry];
    return () => {
      this.#receivers = this.#receivers.filter((other) => other !== entry);
    };
  }

  stats(): TransportStats {
    return { ...this.#stats };
  }

  close(): Promise<void> {
    this.#closing ??= Promise.resolve().then(() => this.release());
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  deliver(from: NodeId, frame: Uint8Array): void {
    if (this.closed) return;
    this.#stats.framesReceived++;
    for (const { receive } of this.#receivers) {
      try {
        receive(from, frame);
      } catch (error) {
        throwLater(error);
      }
    }
  }

  /** Delivers a frame that came through a broker, in an envelope that names its sender. */
  deliverWrapped(message: unknown, source: string): void {
    const envelope = message instanceof Uint8Array ? unwrap(message) : undefined;
    if (envelope && envelope.frame.length <= MAX_FRAME_BYTES) this.deliver(envelope.id, envelope.frame);
    else this.reject(new CoveyError('CORRUPT', `a message on ${source} is not a Covey frame of a known version.`));
  }

  drop(problem?: CoveyError): void {
    this.#stats.framesDropped++;
    if (problem) this.report(problem);
  }

  reject(problem: CoveyError): void {
    this.#stats.rejected++;
    this.report(problem);
  }

  report(problem: CoveyError): void {
    if (this.closed) return;
    this.lastProblem = problem;
    try {
      outsideCalls(() => this.emit('problem', problem) || this.warn(problem));
    } catch (error) {
      throwLater(error);
    }
  }
}

/**
 * Rethrows a listener's error as an uncaught one. Throwing it in place would unwind a parser halfway through its input.
 */
function throwLater(error: unknown): void {
  queueMicrotask(() => {
    throw error;
  });
}
