import { EventEmitter } from 'eventemitter3';
import type { Cancel, Clock, NodeId } from '../../../core/adapters.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import { atMost } from '../../../runtime/timeout.js';
import { CLOSE_WITHIN_MS, type TransportEvents, type TransportStats } from '../base.js';
import { unwrap, wrap } from '../envelope.js';
import { parseFields } from '../fields.js';
import { isId } from '../names.js';
import { costOf, SendBudget } from '../send-budget.js';
import { BEAT_MS, CloseCode, MAX_SILENT_BEATS, OPEN, VERSION, WELCOME } from './protocol.js';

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
  /** Those of its HTTP request. If a cookie admits it, check `origin` too: any web page can open a WebSocket. */
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
}

export type Authorize = (applicant: RelayApplicant) => boolean | Promise<boolean>;

type Standing = { phase: 'stranger' | 'judged' | 'dismissed' } | { phase: 'member'; id: NodeId; allowance: SendBudget };

interface Line {
  readonly socket: RelaySocket;
  standing: Standing;
  silentBeats: number;
}

const MAX_STRANGERS = 256;
const MAX_HELLO_BYTES = 16_384;

/** Admits clients, and passes each frame to its addressee under its true sender's id. */
export class Router extends EventEmitter<TransportEvents> {
  readonly #authorize: Authorize;
  readonly #maxClients: number;
  readonly #clock: Clock;
  readonly #members = new Map<NodeId, Line>();
  /** Every line that is not a member, oldest first. */
  readonly #strangers = new Set<Line>();
  readonly #stats: TransportStats = { framesSent: 0, framesReceived: 0, framesDropped: 0, rejected: 0 };
  #cancelBeat: Cancel;

  constructor(authorize: Authorize, maxClients: number, clock: Clock) {
    super();
    this.#authorize = authorize;
    this.#maxClients = maxClients;
    this.#clock = clock;
    this.#cancelBeat = clock.setTimer(BEAT_MS, () => this.#beat());
  }

  stats(): TransportStats & { clients: number } {
    return { ...this.#stats, clients: this.#members.size };
  }

  accept(socket: RelaySocket, headers: RelayApplicant['headers']): void {
    // The oldest makes way, so that callers who say nothing cannot lock clients out.
    const [oldest] = this.#strangers;
    if (oldest && this.#strangers.size >= MAX_STRANGERS) this.#cut(oldest);
    const line: Line = { socket, standing: { phase: 'stranger' }, silentBeats: 0 };
    this.#strangers.add(line);
    socket.on('message', (data, isBinary) => this.#onMessage(line, data, isBinary === true, headers));
    socket.on('pong', () => {
      if (line.standing.phase === 'member') line.silentBeats = 0;
    });
    socket.on('error', (error) => this.#refuse(line, 'malformed', `a client broke the protocol (${reasonOf(error)}).`));
    socket.on('close', () => this.#forget(line));
  }

  protected async hangUp(): Promise<void> {
    this.#cancelBeat();
    const lines = [...this.#members.values(), ...this.#strangers];
    const closed = lines.map(({ socket }) => new Promise((resolve) => socket.on('close', resolve)));
    for (const line of lines) this.#dismiss(line, CloseCode.unavailable);
    await atMost(CLOSE_WITHIN_MS, Promise.all(closed));
    for (const line of lines) this.#cut(line);
  }

  #onMessage(line: Line, data: unknown, isBinary: boolean, headers: RelayApplicant['headers']): void {
    const { standing } = line;
    if (standing.phase === 'dismissed' || !(data instanceof Uint8Array)) return;
    const envelope = standing.phase === 'member' && isBinary ? unwrap(data) : undefined;
    if (standing.phase === 'member' && envelope) {
      line.silentBeats = 0;
      this.#forward(standing.id, envelope.id, envelope.frame);
    } else if (standing.phase === 'stranger' && !isBinary && data.length <= MAX_HELLO_BYTES) {
      void this.#judge(line, new TextDecoder().decode(data), headers);
    } else {
      this.#refuse(line, 'malformed', 'a client sent something other than a greeting followed by frames.');
    }
  }

  async #judge(line: Line, hello: string, headers: RelayApplicant['headers']): Promise<void> {
    line.standing = { phase: 'judged' };
    const { covey: newest, id, token } = parseFields(hello);
    if (typeof newest !== 'number' || newest < VERSION || !isId(id)) {
      return this.#refuse(line, 'malformed', `a client does not speak version ${VERSION} of the relay's protocol.`);
    }
    let admitted: boolean;
    try {
      admitted = await this.#authorize({ id, token: typeof token === 'string' ? token : undefined, headers });
    } catch (error) {
      return this.#refuse(line, 'unavailable', `authorize failed for ${show(id)} (${reasonOf(error)}).`);
    }
    if (admitted !== true) return this.#refuse(line, 'forbidden', `${show(id)} was not admitted. Check its token.`);
    if (line.socket.readyState === OPEN) this.#admit(line, id);
  }

  #admit(line: Line, id: NodeId): void {
    // The newcomer wins: usually it is the same client, back before its old connection was seen to be dead.
    const replaced = this.#members.get(id);
    if (replaced) this.#dismiss(replaced, CloseCode.replaced);
    if (this.#members.size >= this.#maxClients) {
      this.#refuse(line, 'unavailable', `no room for ${show(id)} among ${this.#maxClients} clients. Raise maxClients.`);
      return;
    }
    this.#strangers.delete(line);
    this.#members.set(id, line);
    line.standing = {
      phase: 'member',
      id,
      allowance: new SendBudget(show(id), (error) => this.emit('problem', error)),
    };
    line.silentBeats = 0;
    line.socket.send(WELCOME);
  }

  #forward(from: NodeId, to: NodeId, frame: Uint8Array): void {
    this.#stats.framesReceived++;
    const line = this.#members.get(to);
    const cost = costOf(frame);
    if (line?.standing.phase !== 'member' || !line.standing.allowance.take(cost)) {
      this.#stats.framesDropped++;
      return;
    }
    const { allowance } = line.standing;
    this.#stats.framesSent++;
    line.socket.send(wrap(from, frame), () => allowance.give(cost));
  }

  #beat(): void {
    this.#cancelBeat = this.#clock.setTimer(BEAT_MS, () => this.#beat());
    for (const line of [...this.#members.values(), ...this.#strangers]) {
      if (++line.silentBeats > MAX_SILENT_BEATS) {
        this.#cut(line);
      } else if (line.standing.phase === 'member') {
        // A browser answers a ping even while its tab's timers are held back, but shows its scripts only the text.
        line.socket.ping();
        line.socket.send(WELCOME);
      }
    }
  }

  #refuse(line: Line, why: 'malformed' | 'forbidden' | 'unavailable', text: string): void {
    if (line.standing.phase === 'dismissed') return;
    this.#dismiss(line, CloseCode[why]);
    this.#stats.rejected++;
    const code = ({ malformed: 'CORRUPT', forbidden: 'FORBIDDEN', unavailable: 'UNAVAILABLE' } as const)[why];
    this.emit('problem', new CoveyError(code, text));
  }

  /** Closes politely. The line counts as a stranger until it is gone, so it cannot linger. */
  #dismiss(line: Line, code: number): void {
    this.#forget(line);
    this.#strangers.add(line);
    line.socket.close(code);
  }

  #cut(line: Line): void {
    this.#forget(line);
    line.socket.terminate();
  }

  #forget(line: Line): void {
    if (line.standing.phase === 'member') this.#members.delete(line.standing.id);
    this.#strangers.delete(line);
    line.standing = { phase: 'dismissed' };
  }
}
