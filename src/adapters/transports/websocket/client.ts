import type { Cancel, Clock, NodeId } from '../../../core/adapters.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { outsideCalls } from '../../../runtime/call-context.js';
import { atMost } from '../../../runtime/timeout.js';
import { backOffMs } from '../back-off.js';
import { Backlog } from '../backlog.js';
import { BaseTransport, CLOSE_WITHIN_MS } from '../base.js';
import { wrap } from '../envelope.js';
import { fieldsOf, parseFields } from '../fields.js';
import { checkSecret } from '../names.js';
import { MAX_QUEUED_BYTES } from '../send-budget.js';
import { CloseCode, HEARTBEAT_MS, MAX_MISSED_HEARTBEATS, OPEN, VERSION } from './protocol.js';

/** What Covey calls on a browser's WebSocket, or on one of the `ws` package. */
export interface ClientSocket {
  binaryType: string;
  readonly readyState: number;
  readonly bufferedAmount: number;
  send(data: string | Uint8Array<ArrayBuffer>): void;
  close(): void;
  terminate?(): void;
  addEventListener(type: 'open' | 'message' | 'error' | 'close', listener: (event: object) => void): void;
}

interface ClientSettings {
  readonly id: NodeId;
  /** How errors name the relay. It leaves out the URL's path and query, which may hold credentials. */
  readonly relay: string;
  readonly clock: Clock;
  open(): ClientSocket;
  token(): string | undefined | Promise<string>;
}

type State =
  | { phase: 'greeting' | 'open'; socket: ClientSocket; missedHeartbeats: number }
  | { phase: 'backing-off'; cancel: Cancel };

/** One connection to a relay, made again whenever it is lost. */
export class RelayClient extends BaseTransport {
  /** Resolves when the first attempt to connect has ended: to its problem, if trying again is of no use. */
  readonly firstAttempt: Promise<CoveyError | undefined>;
  readonly #settings: ClientSettings;
  readonly #backlog: Backlog;
  #state: State = { phase: 'backing-off', cancel: () => {} };
  #endAttempt: (problem?: CoveyError) => void = () => {};
  #cancelHeartbeat: Cancel;
  #failures = 0;
  #congested = false;

  constructor(settings: ClientSettings) {
    super(settings.id);
    this.#settings = settings;
    this.#backlog = new Backlog(settings.relay, this);
    this.firstAttempt = new Promise((resolve) => {
      this.#endAttempt = resolve;
    });
    this.#cancelHeartbeat = settings.clock.setTimer(HEARTBEAT_MS, () => this.#heartbeat());
    this.#connect();
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    if (this.#state.phase !== 'open') return this.#backlog.push(wrap(to, frame));
    const { socket } = this.#state;
    const congested = socket.bufferedAmount + frame.length > MAX_QUEUED_BYTES;
    if (congested && !this.#congested) {
      this.report(new CoveyError('OVERLOADED', `${this.#settings.relay} is not keeping up. Frames are dropped.`));
    }
    this.#congested = congested;
    if (congested || socket.readyState !== OPEN) return false;
    socket.send(wrap(to, frame));
    return true;
  }

  protected async release(): Promise<void> {
    const state = this.#state;
    this.#state = { phase: 'backing-off', cancel: () => {} };
    this.#cancelHeartbeat();
    this.#backlog.discard();
    if (state.phase === 'backing-off') return state.cancel();
    const closed = new Promise((resolve) => state.socket.addEventListener('close', resolve));
    state.socket.close();
    await atMost(CLOSE_WITHIN_MS, closed);
    state.socket.terminate?.();
  }

  #connect(): void {
    let socket: ClientSocket;
    try {
      socket = this.#settings.open();
    } catch (cause) {
      const text = `cannot open a WebSocket to ${this.#settings.relay} (${reasonOf(cause)}).`;
      this.#backOff(new CoveyError('INVALID_ARGUMENT', text, { cause }));
      return;
    }
    this.#state = { phase: 'greeting', socket, missedHeartbeats: 0 };
    let detail: unknown;
    socket.binaryType = 'arraybuffer';
    socket.addEventListener('open', () => void this.#greet(socket));
    socket.addEventListener('message', (event) => this.#onMessage(socket, fieldsOf(event).data));
    socket.addEventListener('error', (event) => {
      detail = fieldsOf(event).message;
    });
    socket.addEventListener('close', (event) => this.#abandon(socket, this.#explain(fieldsOf(event).code, detail)));
  }

  async #greet(socket: ClientSocket): Promise<void> {
    try {
      const token = await outsideCalls(() => this.#settings.token());
      if (token !== undefined) checkSecret('token', token);
      if (socket.readyState === OPEN) socket.send(JSON.stringify({ covey: VERSION, id: this.id, token }));
    } catch (cause) {
      this.#abandon(socket, new CoveyError('UNAVAILABLE', `no token could be had (${reasonOf(cause)}).`, { cause }));
    }
  }

  #onMessage(socket: ClientSocket, data: unknown): void {
    const state = this.#state;
    if (state.phase === 'backing-off' || state.socket !== socket) return;
    state.missedHeartbeats = 0;
    if (state.phase === 'open') {
      if (data instanceof ArrayBuffer) this.deliverWrapped(new Uint8Array(data), this.#settings.relay);
    } else if (typeof data === 'string' && parseFields(data).covey === VERSION) {
      state.phase = 'open';
      for (let next = this.#backlog.shift(); next; next = this.#backlog.shift()) socket.send(new Uint8Array(next));
      this.#endAttempt();
    } else {
      this.#abandon(socket, this.#explain(CloseCode.malformed));
    }
  }

  #heartbeat(): void {
    this.#cancelHeartbeat = this.#settings.clock.setTimer(HEARTBEAT_MS, () => this.#heartbeat());
    const state = this.#state;
    if (state.phase === 'backing-off') return;
    // The back-off is reset here, not at the welcome. Two clients with one id are each welcomed and then replaced by
    // the other, and would otherwise reconnect in a tight loop.
    if (state.phase === 'open') this.#failures = 0;
    if (++state.missedHeartbeats > MAX_MISSED_HEARTBEATS)
      this.#abandon(state.socket, this.#explain(undefined, 'it fell silent'));
  }

  #abandon(socket: ClientSocket, problem: CoveyError): void {
    if (this.#state.phase === 'backing-off' || this.#state.socket !== socket) return;
    this.#backOff(problem);
    if (socket.terminate) socket.terminate();
    else socket.close();
  }

  #backOff(problem: CoveyError): void {
    const cancel = this.#settings.clock.setTimer(backOffMs(++this.#failures), () => this.#connect());
    this.#state = { phase: 'backing-off', cancel };
    this.#backlog.discard();
    this.#endAttempt(problem instanceof ConnectionProblem || problem.code === 'UNAVAILABLE' ? undefined : problem);
    this.report(problem);
  }

  #explain(code: unknown, detail?: unknown): CoveyError {
    const { relay } = this.#settings;
    switch (code) {
      case CloseCode.forbidden:
        return new CoveyError('FORBIDDEN', `${relay} did not admit ${show(this.id)}. Check the token.`);
      case CloseCode.replaced:
        return new CoveyError(
          'CONFLICT',
          `another client of ${relay} took the id ${show(this.id)}. Give each its own.`,
        );
      case CloseCode.malformed:
        return new CoveyError('CORRUPT', `${relay} is not a Covey relay of version ${VERSION}. Check the url.`);
      case CloseCode.unavailable: {
        const causes = 'it is closing, has maxClients clients, or its authorize failed';
        return new CoveyError('UNAVAILABLE', `${relay} cannot serve ${show(this.id)} now: ${causes}. Retrying.`);
      }
      default:
        return connectionProblem(relay, String(detail || `close code ${code}`));
    }
  }
}

/** A failure before the relay had its say. A proxy or a captive portal can cause any of these for a while. */
class ConnectionProblem extends CoveyError {}

/** Explains a failed connection from the text of its error. Browsers give none, so there it is always UNAVAILABLE. */
function connectionProblem(relay: string, reason: string): ConnectionProblem {
  const status = /server response: (4\d\d)/.exec(reason)?.[1];
  if (/certificate|SSL routines/i.test(reason)) {
    const advice = 'Check its certificate, and that it speaks TLS on that port.';
    return new ConnectionProblem('FORBIDDEN', `TLS with ${relay} failed (${reason}). ${advice}`);
  }
  if (status === '401' || status === '403') {
    return new ConnectionProblem('FORBIDDEN', `a server or proxy in front of ${relay} refused with HTTP ${status}.`);
  }
  if (status) {
    const advice = "Check that the url has the relay's path, and that any proxy passes WebSocket upgrades.";
    return new ConnectionProblem('UNAVAILABLE', `${relay} answered HTTP ${status}. ${advice}`);
  }
  return new ConnectionProblem('UNAVAILABLE', `${relay} is out of reach (${reason}). Retrying.`);
}
