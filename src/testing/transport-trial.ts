import type { Cancel, Clock, NodeId, Transport } from '../core/adapters.js';
import { equalBytes } from '../core/bytes.js';
import { show } from '../core/errors.js';

const POLL_MS = 2;
const FIRST_RESEND_MS = 20;
const LONGEST_RESEND_MS = 160;
/** How long a case lingers to catch frames that should not arrive. */
const LINGER_MS = 10;

interface Expected {
  readonly from: NodeId;
  readonly to: NodeId;
  readonly bytes: Uint8Array;
  arrived: boolean;
}

export function demand(condition: unknown, fault: string): asserts condition {
  if (!condition) throw new Error(fault);
}

/** One conformance case under way. It knows every frame that was sent, and judges each one that arrives. */
export class Trial {
  readonly transports: readonly Transport[];
  readonly absentId: NodeId;
  readonly #timeoutMs: number;
  readonly #clock: Clock;
  readonly #expected: Expected[] = [];
  readonly #delivered: { frame: Uint8Array; bytes: Uint8Array }[] = [];
  readonly #receivers = new Map<Transport, { cancel: Cancel; live: boolean }>();
  /** The first broken rule. It is kept, not thrown, because the transport's own code is on the stack. */
  #fault: string | undefined;

  constructor(transports: readonly Transport[], absentId: NodeId, timeoutMs: number, clock: Clock) {
    this.transports = transports;
    this.absentId = absentId;
    this.#timeoutMs = timeoutMs;
    this.#clock = clock;
  }

  /** Replaces the transport's receiver: Covey never has two on one transport. */
  listen(transport: Transport, react?: () => void): void {
    this.stopListening(transport);
    const receiver = { cancel: (): void => {}, live: true };
    receiver.cancel = transport.listen((from, frame) => {
      this.#fault ??= receiver.live ? this.#judge(from, transport.id, frame) : 'A cancelled receiver was called.';
      react?.();
    });
    demand(typeof receiver.cancel === 'function', 'listen must return a function that cancels the receiver.');
    this.#receivers.set(transport, receiver);
  }

  /** Cancels the transport's receiver, and returns the function that did so. */
  stopListening(transport: Transport): Cancel {
    const receiver = this.#receivers.get(transport);
    if (!receiver) return () => {};
    this.#receivers.delete(transport);
    receiver.cancel();
    receiver.live = false;
    return receiver.cancel;
  }

  /** Allows a frame to arrive, and returns a test of whether it has. */
  expect(from: Transport, to: Transport, frame: Uint8Array): () => boolean {
    const expected = { from: from.id, to: to.id, bytes: frame.slice(), arrived: false };
    this.#expected.push(expected);
    return () => expected.arrived;
  }

  /** Sends each frame until it has arrived. */
  carry(from: Transport, to: Transport, frames: readonly Uint8Array[]): Promise<void> {
    const parcels = frames.map((frame) => ({ frame, arrived: this.expect(from, to, frame) }));
    const sendMissing = (): void => {
      for (const { frame, arrived } of parcels) if (!arrived()) from.send(to.id, frame);
    };
    const what = `A frame from ${show(from.id)} to ${show(to.id)}`;
    return this.repeat(sendMissing, () => parcels.every(({ arrived }) => arrived()), what);
  }

  async repeat(send: () => void, done: () => boolean, what: string): Promise<void> {
    const deadline = this.#clock.now() + this.#timeoutMs;
    for (let pauseMs = FIRST_RESEND_MS; !done(); pauseMs = Math.min(LONGEST_RESEND_MS, 2 * pauseMs)) {
      demand(this.#clock.now() < deadline, `${what} never arrived, though sent repeatedly for ${this.#timeoutMs} ms.`);
      send();
      const resendAt = this.#clock.now() + pauseMs;
      while (!done() && this.#clock.now() < resendAt) await this.#pause(POLL_MS);
    }
  }

  async finish(): Promise<void> {
    await this.#pause(LINGER_MS);
    const intact = this.#delivered.every(({ frame, bytes }) => equalBytes(frame, bytes));
    demand(intact, 'A frame was overwritten after it was delivered. Receivers keep frames: give each its own memory.');
  }

  stop(): void {
    this.#fault ??= 'The case has ended.';
    for (const transport of this.#receivers.keys()) this.stopListening(transport);
  }

  async #pause(delayMs: number): Promise<void> {
    await new Promise<void>((resolve) => this.#clock.setTimer(delayMs, resolve));
    if (this.#fault !== undefined) throw new Error(this.#fault);
  }

  #judge(from: NodeId, to: NodeId, frame: unknown): string | undefined {
    if (!(frame instanceof Uint8Array)) return `A frame must be a Uint8Array, but ${show(frame)} was delivered.`;
    const expected = this.#expected.find(({ bytes }) => equalBytes(bytes, frame));
    if (!expected) return `${show(to)} received ${frame.length} bytes that match no frame sent to it.`;
    if (expected.to !== to) return `A frame for ${show(expected.to)} was delivered to ${show(to)}.`;
    if (expected.from !== from) return `A frame from ${show(expected.from)} was said to be from ${show(from)}.`;
    expected.arrived = true;
    this.#delivered.push({ frame, bytes: expected.bytes });
    return undefined;
  }
}
