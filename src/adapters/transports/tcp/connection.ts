import type { Socket } from 'node:net';
import type { NodeId } from '../../../core/adapters.js';
import { CoveyError } from '../../../core/errors.js';
import { MAX_FRAME_BYTES } from '../base.js';
import { type Fields, parseFields } from '../fields.js';
import type { Handshake } from './handshake.js';
import { HEARTBEAT, headerOf, RecordReader, recordOf } from './records.js';
import { hungUp, socketProblem } from './socket-problem.js';

export const HANDSHAKE_WITHIN_MS = 5000;
export const HEARTBEAT_MS = 2000;

/** The most that a connection which has not yet authenticated can make this process allocate. */
const MAX_HANDSHAKE_BYTES = 4096;
/** Below this, copying a frame behind its header is cheaper than a gathered write. */
const MAX_COPIED_BYTES = 4000;
// These limits count heartbeat ticks, not elapsed time, so that a pause of this process is not blamed on the peer.
const MAX_SILENT_HEARTBEATS = 5;
const MAX_IDLE_HEARTBEATS = 150;

/** Receives a connection's events: the `Peer`, or the `Listener` until an inbound handshake ends. */
export interface ConnectionOwner {
  opened(connection: Connection, peer: NodeId): void;
  received(frame: Uint8Array): void;
  drained(): void;
  /** Called once. An orderly end has no problem. */
  closed(connection: Connection, problem: CoveyError | undefined): void;
}

type State = { phase: 'greeting'; handshake: Handshake } | { phase: 'open' } | { phase: 'closed' };

/** One socket: a handshake, then frames in both directions. */
export class Connection {
  /** Changes once for an inbound connection: from the listener to the `Peer` that the handshake identified. */
  owner: ConnectionOwner;
  readonly #socket: Socket;
  /** How errors name the other side: by its id, once that is known. */
  #remote: string;
  readonly #reader = new RecordReader(MAX_HANDSHAKE_BYTES, (body) => this.#onRecord(body));
  #state: State;
  #silentHeartbeats = 0;
  #idleHeartbeats = 0;

  constructor(socket: Socket, remote: string, handshake: Handshake, owner: ConnectionOwner) {
    this.owner = owner;
    this.#socket = socket;
    this.#remote = remote;
    this.#state = { phase: 'greeting', handshake };
    socket.setNoDelay(true);
    socket.on('data', (chunk: Buffer) => this.#onData(chunk));
    socket.on('drain', () => this.owner.drained());
    socket.on('error', (error) => this.#onError(error));
    socket.on('close', () => this.destroy(this.#state.phase === 'greeting' ? hungUp(remote, socket) : undefined));
    this.#advance(handshake, {});
  }

  /** Whether a frame written now would leave soon. */
  get ready(): boolean {
    return this.#socket.writable && !this.#socket.writableNeedDrain;
  }

  write(frame: Uint8Array): void {
    this.#idleHeartbeats = 0;
    if (frame.length <= MAX_COPIED_BYTES) {
      this.#socket.write(recordOf(frame));
      return;
    }
    this.#socket.cork();
    this.#socket.write(headerOf(frame.length));
    this.#socket.write(frame);
    this.#socket.uncork();
  }

  /**
   * One heartbeat tick: closes a silent or idle connection, and otherwise sends a heartbeat. TCP alone takes minutes to
   * notice that a machine has vanished.
   */
  heartbeat(): void {
    if (++this.#silentHeartbeats > MAX_SILENT_HEARTBEATS) {
      const text = `${this.#remote} has been silent for ${MAX_SILENT_HEARTBEATS * HEARTBEAT_MS} ms. It will be dialled afresh.`;
      this.destroy(new CoveyError('UNAVAILABLE', text));
    } else if (++this.#idleHeartbeats > MAX_IDLE_HEARTBEATS) {
      this.end();
    } else if (this.ready) {
      this.#socket.write(HEARTBEAT);
    }
  }

  /** Closes once what was written has gone and the other side has closed too. */
  end(): void {
    this.#socket.end();
  }

  destroy(problem?: CoveyError): void {
    if (this.#state.phase === 'closed') return;
    this.#state = { phase: 'closed' };
    this.#socket.destroy();
    this.owner.closed(this, problem);
  }

  #onData(chunk: Buffer): void {
    this.#silentHeartbeats = 0;
    if (this.#reader.push(chunk)) return;
    const fault =
      this.#state.phase === 'open'
        ? `a frame of more than ${MAX_FRAME_BYTES} bytes`
        : 'something other than a Covey handshake. If it is a peer, check that both sides use tls, or neither';
    this.destroy(new CoveyError('CORRUPT', `${this.#remote} sent ${fault}.`));
  }

  #onRecord(body: Uint8Array): void {
    if (this.#state.phase === 'open') {
      this.#idleHeartbeats = 0;
      this.owner.received(body);
    } else if (this.#state.phase === 'greeting') {
      this.#advance(this.#state.handshake, parseFields(Buffer.from(body).toString()));
    }
  }

  #advance(handshake: Handshake, heard: Fields): void {
    const step = handshake.next(heard);
    const reply = step.done ? step.value.reply : step.value;
    if (reply) this.#socket.write(recordOf(Buffer.from(JSON.stringify(reply))));
    if (!step.done) return;
    if ('error' in step.value) {
      this.destroy(step.value.error);
      return;
    }
    this.#state = { phase: 'open' };
    this.#remote = step.value.peer;
    this.#reader.maxBytes = MAX_FRAME_BYTES;
    this.owner.opened(this, step.value.peer);
  }

  #onError(error: NodeJS.ErrnoException): void {
    const reset = this.#state.phase === 'greeting' && (error.code === 'ECONNRESET' || error.code === 'EPIPE');
    this.destroy(reset ? hungUp(this.#remote, this.#socket, error) : socketProblem(this.#remote, error, this.#socket));
  }
}
