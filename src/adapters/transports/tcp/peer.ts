import type { Cancel, NodeId } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import { backOffMs } from '../back-off.js';
import { Backlog } from '../backlog.js';
import { type BaseTransport, CLOSE_WITHIN_MS } from '../base.js';
import { type Connection, type ConnectionOwner, HANDSHAKE_WITHIN_MS } from './connection.js';
import { refusedSecrets } from './handshake.js';

export type SecretChoice = 'first' | 'second';

/** What a peer needs of its transport. */
export interface Dialler extends BaseTransport {
  readonly hasSecondSecret: boolean;
  setTimer(delayMs: number, callback: () => void): Cancel;
  /** Gives an error if no dial can even begin. */
  dial(to: NodeId, owner: ConnectionOwner, secret: SecretChoice): Connection | CoveyError;
  dialFailed(problem: CoveyError): void;
}

type Outbound =
  | { phase: 'idle' }
  | { phase: 'dialling'; connection: Connection; secret: SecretChoice; cancel: Cancel }
  | { phase: 'open'; connection: Connection }
  | { phase: 'resting'; cancel: Cancel };

/**
 * The connections to one other node. If both nodes dial at once, both connections stay and both are read: that costs
 * one socket, and needs no agreement on which to close.
 */
export class Peer implements ConnectionOwner {
  readonly #id: NodeId;
  readonly #transport: Dialler;
  readonly #backlog: Backlog;
  #outbound: Outbound = { phase: 'idle' };
  #inbound: Connection | undefined;
  /** The connection to send on: the newer of the open ones, since after the peer restarts the older one is dead. */
  #route: Connection | undefined;
  #failures = 0;
  #onDisconnected: (() => void) | undefined;

  constructor(id: NodeId, transport: Dialler) {
    this.#id = id;
    this.#transport = transport;
    this.#backlog = new Backlog(show(id), transport);
  }

  /** Whether this peer has no connection, dial or back-off, so that forgetting it loses nothing. */
  get unused(): boolean {
    return this.#outbound.phase === 'idle' && !this.#inbound;
  }

  send(frame: Uint8Array): boolean {
    if (this.#route?.ready && this.#backlog.empty) {
      this.#route.write(frame);
      return true;
    }
    const queued = this.#backlog.push(frame);
    this.#dialIfNeeded();
    return queued;
  }

  /** Takes over a connection that the peer dialled. */
  adopt(connection: Connection): void {
    const replaced = this.#inbound;
    connection.owner = this;
    this.#inbound = connection;
    this.#use(connection);
    replaced?.destroy();
  }

  opened(connection: Connection): void {
    this.#enter({ phase: 'open', connection });
    this.#use(connection);
  }

  received(frame: Uint8Array): void {
    // Only traffic resets the back-off: a peer that shakes hands and then hangs up must not be redialled in a spin.
    this.#failures = 0;
    this.#transport.deliver(this.#id, frame);
  }

  drained(): void {
    while (this.#route?.ready) {
      const frame = this.#backlog.shift();
      if (!frame) break;
      this.#route.write(frame);
    }
    if (this.#onDisconnected && this.#backlog.empty) for (const connection of this.#open()) connection.end();
  }

  closed(connection: Connection, problem: CoveyError | undefined): void {
    const outbound = this.#outbound;
    const dialled = 'connection' in outbound && outbound.connection === connection;
    const refused = dialled && outbound.phase === 'dialling' && problem !== undefined && refusedSecrets.has(problem);
    if (refused && outbound.secret === 'first' && this.#transport.hasSecondSecret) {
      this.#dial('second');
      return;
    }
    if (dialled) this.#rest();
    if (this.#inbound === connection) this.#inbound = undefined;
    if (this.#route === connection) this.#route = this.#open()[0];

    if (dialled && outbound.phase === 'dialling') this.#onDialFailed(problem);
    else if (problem?.code === 'CORRUPT') this.#transport.reject(problem);
    else if (problem) this.#transport.report(problem);

    this.drained();
    this.#dialIfNeeded();
    if (!this.#route && this.#outbound.phase !== 'dialling') this.#onDisconnected?.();
  }

  heartbeat(): void {
    for (const connection of this.#open()) connection.heartbeat();
  }

  /** Ends the connections that earlier credentials admitted. Frames wait in the backlog for new ones. */
  reconnect(): void {
    for (const connection of this.#open()) {
      connection.end();
      // The other side may be one that the new credentials are meant to shut out, so it does not get to keep its half open.
      this.#transport.setTimer(CLOSE_WITHIN_MS, () => connection.destroy());
    }
    if (this.#outbound.phase !== 'dialling') return;
    const { connection } = this.#outbound;
    this.#enter({ phase: 'idle' });
    connection.destroy();
  }

  /** Sends the backlog, through a dial that is under way if need be, and resolves when the peer has hung up. */
  finish(): Promise<void> {
    return new Promise((resolve) => {
      this.#onDisconnected = resolve;
      if (!this.#route && this.#outbound.phase !== 'dialling') resolve();
      this.drained();
    });
  }

  destroy(): void {
    this.#backlog.discard();
    this.#inbound?.destroy();
    if ('connection' in this.#outbound) this.#outbound.connection.destroy();
    this.#enter({ phase: 'idle' });
  }

  #use(connection: Connection): void {
    this.#route = connection;
    this.drained();
  }

  #dialIfNeeded(): void {
    if (this.#route || this.#backlog.empty || this.#outbound.phase !== 'idle' || this.#onDisconnected) return;
    this.#dial('first');
  }

  #dial(secret: SecretChoice): void {
    const connection = this.#transport.dial(this.#id, this, secret);
    if (connection instanceof CoveyError) {
      this.#rest();
      this.#onDialFailed(connection);
      return;
    }
    const cancel = this.#transport.setTimer(HANDSHAKE_WITHIN_MS, () => {
      const text = `${this.#id} did not complete a handshake within ${HANDSHAKE_WITHIN_MS} ms.`;
      connection.destroy(new CoveyError('UNAVAILABLE', text));
    });
    this.#enter({ phase: 'dialling', connection, secret, cancel });
  }

  #onDialFailed(problem: CoveyError | undefined): void {
    // The backlog is dropped, or a dead peer would be redialled for ever. The link layer retransmits what still
    // matters.
    if (!this.#route) this.#backlog.discard();
    if (problem) this.#transport.dialFailed(problem);
  }

  #rest(): void {
    const cancel = this.#transport.setTimer(backOffMs(++this.#failures), () => {
      this.#enter({ phase: 'idle' });
      this.#dialIfNeeded();
    });
    this.#enter({ phase: 'resting', cancel });
  }

  #enter(next: Outbound): void {
    if ('cancel' in this.#outbound) this.#outbound.cancel();
    this.#outbound = next;
  }

  #open(): Connection[] {
    const connections = this.#inbound ? [this.#inbound] : [];
    if (this.#outbound.phase === 'open') connections.push(this.#outbound.connection);
    return connections;
  }
}
