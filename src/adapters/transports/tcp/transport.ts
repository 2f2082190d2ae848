import { randomUUID } from 'node:crypto';
import type { Cancel, Clock, NodeId } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import { takesViews } from '../../../runtime/multiplexer.js';
import { atMost } from '../../../runtime/timeout.js';
import { BaseTransport, CLOSE_WITHIN_MS } from '../base.js';
import { parseAddress } from './address.js';
import { BEAT_MS, Connection, type ConnectionOwner } from './connection.js';
import { type Credentials, dialling } from './handshake.js';
import { type Acceptor, Listener } from './listener.js';
import { type Dialler, Peer } from './peer.js';
import type { Sockets } from './sockets.js';

/** The table of peers, joined to a server that is already listening. */
export class TcpTransport extends BaseTransport implements Acceptor, Dialler {
  readonly clock: Clock;
  readonly #credentials: Credentials;
  readonly #sockets: Sockets;
  readonly #maxPeers: number;
  readonly #listener: Listener;
  readonly #peers = new Map<NodeId, Peer>();
  #cancelBeat: Cancel;
  #warned = false;

  constructor(credentials: Credentials, sockets: Sockets, maxPeers: number, clock: Clock) {
    super(credentials.id);
    takesViews.add(this);
    this.clock = clock;
    this.#credentials = credentials;
    this.#sockets = sockets;
    this.#maxPeers = maxPeers;
    this.#listener = new Listener(sockets.server, credentials, this);
    this.#cancelBeat = clock.setTimer(BEAT_MS, () => this.#beat());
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

  dial(to: NodeId, owner: ConnectionOwner): Connection | undefined {
    const address = parseAddress(to);
    if (!address) return undefined;
    return new Connection(this.#sockets.connect(address), to, dialling(this.#credentials, to, randomUUID()), owner);
  }

  dialFailed(problem: CoveyError): void {
    if (problem.code === 'FORBIDDEN' || problem.code === 'CORRUPT') this.reject(problem);
    else this.report(problem);
    // Only UNAVAILABLE can pass by itself. Any other failure is a misconfiguration, which an application with no
    // `problem` listener would see only as timeouts, so it gets one process warning.
    if (problem.code === 'UNAVAILABLE' || this.#warned || this.listenerCount('problem') > 0) return;
    this.#warned = true;
    process.emitWarning(problem.message, 'CoveyWarning');
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    return this.#peer(to)?.send(frame) ?? false;
  }

  protected async release(): Promise<void> {
    this.#cancelBeat();
    this.#listener.close();
    const peers = [...this.#peers.values()];
    await atMost(CLOSE_WITHIN_MS, Promise.all(peers.map((peer) => peer.finish())));
    for (const peer of peers) peer.destroy();
    this.#peers.clear();
  }

  #peer(id: NodeId): Peer | undefined {
    const known = this.#peers.get(id);
    if (known) return known;
    if (this.#peers.size >= this.#maxPeers) {
      const text = `no room for the peer ${show(id)}: there are ${this.#maxPeers} already. Raise maxPeers.`;
      this.report(new CoveyError('OVERLOADED', text));
      return undefined;
    }
    const peer = new Peer(id, this);
    this.#peers.set(id, peer);
    return peer;
  }

  #beat(): void {
    this.#cancelBeat = this.clock.setTimer(BEAT_MS, () => this.#beat());
    for (const [id, peer] of this.#peers) {
      if (peer.unused) this.#peers.delete(id);
      else peer.beat();
    }
  }
}
