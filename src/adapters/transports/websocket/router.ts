import { EventEmitter } from 'eventemitter3';
import type { Cancel, Clock, NodeId } from '../../../core/adapters.js';
import { assertNever } from '../../../core/assert.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { atMost } from '../../../runtime/timeout.js';
import { CLOSE_WITHIN_MS, type TransportEvents, type TransportStats } from '../base.js';
import { unwrap, wrap } from '../envelope.js';
import { parseFields } from '../fields.js';
import { isId } from '../names.js';
import { costOf, SendBudget } from '../send-budget.js';
import { WarnOnce } from '../warn-once.js';
import { CloseCode, HEARTBEAT_MS, MAX_MISSED_HEARTBEATS, OPEN, VERSION, WELCOME } from './protocol.js';

/** What Covey calls on a socket that a `WebSocketServer` has accepted. */
export interface RelaySocket {
  readonly readyState: number;
  send(data: string | Uint8Array, sent?: () => void): void;
  ping(): void;
  close(code: number): void;
  terminate(): void;
  on(event: string, listener: (...values: unknown[]) => void): unknown;
}

/** A client that asks to be admitted. */
export interface RelayApplicant {
  readonly id: NodeId;
  readonly token: string | undefined;
  /**
   * The headers of its HTTP request. If you admit it by a cookie, check `origin` too: any web page can open a
   * WebSocket.
   */
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
}

export type Authorize = (applicant: RelayApplicant) => boolean | Promise<boolean>;

type ClientState =
  { phase: 'connected' | 'authorizing' | 'dismissed' } | { phase: 'member'; id: NodeId; budget: SendBudget };

interface Client {
  readonly socket: RelaySocket;
  state: ClientState;
  missedHeartbeats: number;
}

const MAX_UNAUTHENTICATED = 256;
const MAX_HELLO_BYTES = 16_384;

/** Admits clients, and passes each frame to its addressee under its true sender's id. */
export class Router extends EventEmitter<TransportEvents> {
  readonly #authorize: Authorize;
  readonly #maxClients: number;
  readonly #clock: Clock;
  readonly #members = new Map<NodeId, Client>();
  /** Every client that is not a member, oldest first: those not yet admitted, and those being closed. */
  readonly #unauthenticated = new Set<Client>();
  readonly #stats: TransportStats = { framesSent: 0, framesReceived: 0, framesDropped: 0, rejected: 0 };
  readonly #warnings = new WarnOnce('the relay', () => !this.#closed && this.listenerCount('problem') === 0);
  #closed = false;
  #cancelHeartbeat: Cancel;

  constructor(authorize: Authorize, maxClients: number, clock: Clock) {
    super();
    this.#authorize = authorize;
    this.#maxClients = maxClients;
    this.#clock = clock;
    this.#cancelHeartbeat = clock.setTimer(HEARTBEAT_MS, () => this.#heartbeat());
  }

  stats(): TransportStats & { clients: number } {
    return { ...this.#stats, clients: this.#members.size };
  }

  accept(socket: RelaySocket, headers: RelayApplicant['headers']): void {
    // At the limit the oldest is dropped, not the newest, so that silent connections cannot lock clients out.
    const [oldest] = this.#unauthenticated;
    if (oldest && this.#unauthenticated.size >= MAX_UNAUTHENTICATED) this.#terminate(oldest);
    const client: Client = { socket, state: { phase: 'connected' }, missedHeartbeats: 0 };
    this.#unauthenticated.add(client);
    socket.on('message', (data, isBinary) => this.#onMessage(client, data, isBinary === true, headers));
    socket.on('pong', () => {
      if (client.state.phase === 'member') client.missedHeartbeats = 0;
    });
    socket.on('error', (error) =>
      this.#refuse(client, 'malformed', `a client broke the protocol (${reasonOf(error)}).`),
    );
    socket.on('close', () => this.#forget(client));
  }

  protected report(problem: CoveyError): void {
    if (!this.emit('problem', problem)) this.#warnings.warn(problem);
  }

  protected async hangUp(): Promise<void> {
    this.#closed = true;
    this.#cancelHeartbeat();
    const clients = [...this.#members.values(), ...this.#unauthenticated];
    const closed = clients.map(({ socket }) => new Promise((resolve) => socket.on('close', resolve)));
    for (const client of clients) this.#dismiss(client, CloseCode.unavailable);
    await atMost(CLOSE_WITHIN_MS, Promise.all(closed));
    for (const client of clients) this.#terminate(client);
  }

  #onMessage(client: Client, data: unknown, isBinary: boolean, headers: RelayApplicant['headers']): void {
    const { state } = client;
    if (!(data instanceof Uint8Array)) return;
    switch (state.phase) {
      case 'connected':
        if (isBinary || data.length > MAX_HELLO_BYTES) break;
        void this.#onHello(client, new TextDecoder().decode(data), headers);
        return;
      case 'authorizing':
        break;
      case 'member': {
        const envelope = isBinary ? unwrap(data) : undefined;
        if (!envelope) break;
        client.missedHeartbeats = 0;
        this.#forward(state.id, envelope.id, envelope.frame);
        return;
      }
      case 'dismissed':
        return;
      default:
        assertNever(state, "state of a relay's client");
    }
    this.#refuse(client, 'malformed', 'a client sent something other than a greeting followed by frames.');
  }

  async #onHello(client: Client, hello: string, headers: RelayApplicant['headers']): Promise<void> {
    client.state = { phase: 'authorizing' };
    const { covey: newest, id, token } = parseFields(hello);
    if (typeof newest !== 'number' || newest < VERSION || !isId(id)) {
      return this.#refuse(client, 'malformed', `a client does not speak version ${VERSION} of the relay's protocol.`);
    }
    let admitted: boolean;
    try {
      const applicant = { id, token: typeof token === 'string' ? token : undefined, headers };
      admitted = await outsideCalls(() => this.#authorize(applicant));
    } catch (error) {
      return this.#refuse(client, 'unavailable', `authorize failed for ${show(id)} (${reasonOf(error)}).`);
    }
    if (admitted !== true) return this.#refuse(client, 'forbidden', `${show(id)} was not admitted. Check its token.`);
    if (client.socket.readyState === OPEN) this.#admit(client, id);
  }

  #admit(client: Client, id: NodeId): void {
    // The new connection replaces the old: usually it is the same client, back before the old one was seen to be dead.
    const replaced = this.#members.get(id);
    if (replaced) this.#dismiss(replaced, CloseCode.replaced);
    if (this.#members.size >= this.#maxClients) {
      this.#refuse(
        client,
        'unavailable',
        `no room for ${show(id)} among ${this.#maxClients} clients. Raise maxClients.`,
      );
      return;
    }
    this.#unauthenticated.delete(client);
    this.#members.set(id, client);
    client.state = {
      phase: 'member',
      id,
      budget: new SendBudget(show(id), (error) => this.report(error)),
    };
    client.missedHeartbeats = 0;
    client.socket.send(WELCOME);
  }

  #forward(from: NodeId, to: NodeId, frame: Uint8Array): void {
    this.#stats.framesReceived++;
    const client = this.#members.get(to);
    const cost = costOf(frame);
    if (client?.state.phase !== 'member' || !client.state.budget.take(cost)) {
      this.#stats.framesDropped++;
      return;
    }
    const { budget } = client.state;
    this.#stats.framesSent++;
    client.socket.send(wrap(from, frame), () => budget.give(cost));
  }

  #heartbeat(): void {
    this.#cancelHeartbeat = this.#clock.setTimer(HEARTBEAT_MS, () => this.#heartbeat());
    for (const client of [...this.#members.values(), ...this.#unauthenticated]) {
      if (++client.missedHeartbeats > MAX_MISSED_HEARTBEATS) {
        this.#terminate(client);
      } else if (client.state.phase === 'member') {
        // Both are needed. The ping shows us that the client lives, since a browser answers it even in a throttled tab.
        // The text shows the client that we live, since a browser hides pings from its scripts.
        client.socket.ping();
        client.socket.send(WELCOME);
      }
    }
  }

  #refuse(client: Client, why: 'malformed' | 'forbidden' | 'unavailable', text: string): void {
    if (client.state.phase === 'dismissed') return;
    this.#dismiss(client, CloseCode[why]);
    this.#stats.rejected++;
    const code = ({ malformed: 'CORRUPT', forbidden: 'FORBIDDEN', unavailable: 'UNAVAILABLE' } as const)[why];
    this.report(new CoveyError(code, text));
  }

  /** Starts a close handshake. Until that ends the client counts as unauthenticated, so the limit and timeout apply. */
  #dismiss(client: Client, code: number): void {
    this.#forget(client);
    this.#unauthenticated.add(client);
    client.socket.close(code);
  }

  #terminate(client: Client): void {
    this.#forget(client);
    client.socket.terminate();
  }

  #forget(client: Client): void {
    if (client.state.phase === 'member') this.#members.delete(client.state.id);
    this.#unauthenticated.delete(client);
    client.state = { phase: 'dismissed' };
  }
}
