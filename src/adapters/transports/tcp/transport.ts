import { randomUUID } from 'node:crypto';
import type { Server, Socket } from 'node:net';
import type { Cancel, Clock, NodeId } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { takesViews } from '../../../runtime/multiplexer.js';
import { atMost } from '../../../runtime/timeout.js';
import { BaseTransport, CLOSE_WITHIN_MS } from '../base.js';
import { Connection, type ConnectionOwner, HEARTBEAT_MS } from './connection.js';
import { type Credentials, dialling } from './handshake.js';
import { type Acceptor, Listener } from './listener.js';
import { type Dialler, Peer, type SecretChoice } from './peer.js';

export const DEFAULT_MAX_PEERS = 1024;

export interface SocketTransportOptions {
  readonly id: NodeId;
  readonly maxPeers: number;
  readonly clock: Clock;
  /** Lets the process exit while the transport is open. */
  readonly background: boolean;
  /** Asked at each handshake, so that they may change. */
  credentials(): Credentials;
  /** Begins a dial, or gives the reason why it cannot. */
  connect(to: NodeId): Socket | CoveyError;
  onClose?(): void;
}

/** The table of peers of a transport over stream sockets: TCP, TLS, Unix sockets or named pipes. */
export class SocketTransport extends BaseTransport implements Acceptor, Dialler {
  readonly clock: Clock;
  readonly #options: SocketTransportOptions;
  readonly #listener: Listener;
  readonly #peers = new Map<NodeId, Peer>();
  #cancelHeartbeat: Cancel;

  constructor(options: SocketTransportOptions) {
    super(options.id);
    takesViews.add(this);
    this.clock = options.clock;
    this.#options = options;
    this.#listener = new Listener(options.credentials, this);
    this.#cancelHeartbeat = this.#scheduleHeartbeat();
  }

  get hasSecondSecret(): boolean {
    return this.#options.credentials().secondSecret !== undefined;
  }

  /** A timer for a connection. It never keeps the process alive: the heartbeat does, unless the transport is background. */
  setTimer(delayMs: number, callback: () => void): Cancel {
    return this.clock.setTimer(delayMs, callback, { background: true });
  }

  /** Makes every peer authenticate again. */
  reconnect(): void {
    this.#listener.dropHandshakes();
    for (const peer of this.#peers.values()) peer.reconnect();
  }

  /** Takes connections from a listening server, and closes the one that it had before. */
  acceptFrom(server: Server): void {
    if (this.#options.background) server.unref().on('connection', (socket) => socket.unref());
    this.#listener.acceptFrom(server);
  }

  /** Each socket write is a system call, so the frames of one event-loop tick are batched into one. */
  defer(flush: () => void): void {
    setImmediate(flush);
  }

  admit(connection: Connection, id: NodeId): void {
    const peer = this.closed ? undefined : this.#peer(id);
    if (peer) peer.adopt(connection);
    else connection.destroy();
  }

  dial(to: NodeId, owner: ConnectionOwner, choice: SecretChoice): Connection | CoveyError {
    const { connect, credentials, background } = this.#options;
    // A socket outlives the `send` that caused its dial, so it is opened outside that call's async context.
    const socket = outsideCalls(() => connect(to));
    if (socket instanceof CoveyError) return socket;
    if (background) socket.unref();
    const { id, secret, secondSecret = secret } = credentials();
    const handshake = dialling({ id, secret: choice === 'first' ? secret : secondSecret }, to, randomUUID());
    return new Connection(socket, to, handshake, owner);
  }

  dialFailed(problem: CoveyError): void {
    if (problem.code === 'FORBIDDEN' || problem.code === 'CORRUPT') this.reject(problem);
    else this.report(problem);
    // Only UNAVAILABLE can pass by itself. Any other failure is a misconfiguration, which an application with no
    // `problem` listener would see only as timeouts, so it gets one process warning.
    if (problem.code !== 'UNAVAILABLE' && this.listenerCount('problem') === 0) super.warn(problem, 'dial');
  }

  /** Peers that have left and strangers that call are ordinary here, so only `dialFailed` warns. */
  protected override warn(): void {}

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    return this.#peer(to)?.send(frame) ?? false;
  }

  protected async release(): Promise<void> {
    this.#cancelHeartbeat();
    this.#listener.close();
    this.#options.onClose?.();
    const peers = [...this.#peers.values()];
    await atMost(CLOSE_WITHIN_MS, Promise.all(peers.map((peer) => peer.finish())));
    for (const peer of peers) peer.destroy();
    this.#peers.clear();
  }

  #peer(id: NodeId): Peer | undefined {
    const known = this.#peers.get(id);
    if (known) return known;
    if (this.#peers.size >= this.#options.maxPeers) {
      const text = `no room for the peer ${show(id)}: there are ${this.#options.maxPeers} already. Raise maxPeers.`;
      this.report(new CoveyError('OVERLOADED', text));
      return undefined;
    }
    const peer = new Peer(id, this);
    this.#peers.set(id, peer);
    return peer;
  }

  #scheduleHeartbeat(): Cancel {
    return this.clock.setTimer(HEARTBEAT_MS, () => this.#heartbeat(), { background: this.#options.background });
  }

  #heartbeat(): void {
    this.#cancelHeartbeat = this.#scheduleHeartbeat();
    for (const [id, peer] of this.#peers) {
      if (peer.unused) this.#peers.delete(id);
      else peer.heartbeat();
    }
  }
}
