import type { Cancel, NodeId, Transport } from '../core/adapters.js';
import { CoveyError, show } from '../core/errors.js';
import { KIND_SEPARATOR, type NodeKind } from '../core/peer.js';
import { type DropReason, decodeFrame, encodeFrame, type Frame } from '../link/frame.js';

interface Line {
  readonly name: string;
  readonly kind: NodeKind;
  receive(from: NodeId, frame: Frame): void;
  drop(from: NodeId, reason: DropReason): void;
}

const switchboards = new WeakMap<Transport, Switchboard>();

/** Lets several nodes share a transport: it listens once, and hands each frame to the node that it names. */
export class Switchboard {
  readonly #transport: Transport;
  #lines: readonly Line[] = [];
  #stopListening: Cancel | undefined;

  static of(transport: Transport): Switchboard {
    const switchboard = switchboards.get(transport) ?? new Switchboard(transport);
    switchboards.set(transport, switchboard);
    return switchboard;
  }

  private constructor(transport: Transport) {
    this.#transport = transport;
  }

  connect(line: Line): Cancel {
    if (this.#find(line.name, line.kind)) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `a ${line.kind} named ${show(line.name)} already uses the transport ${show(this.#transport.id)}. ` +
          'Close that one first, or give this one another name.',
      );
    }
    this.#stopListening ??= this.#transport.listen((from, bytes) => this.#receive(from, bytes));
    this.#lines = [...this.#lines, line];
    return () => {
      this.#lines = this.#lines.filter((other) => other !== line);
      if (this.#lines.length > 0) return;
      this.#stopListening?.();
      this.#stopListening = undefined;
    };
  }

  /** Throws whatever the transport throws. */
  send(to: NodeId, frame: Frame): void {
    // Nodes that share a transport share its id, and a transport need not be able to reach itself.
    if (to === this.#transport.id) this.#find(frame.name, frame.toKind)?.receive(to, frame);
    else this.#transport.send(to, encodeFrame(frame));
  }

  #receive(from: NodeId, bytes: Uint8Array): void {
    const frame = typeof from === 'string' && !from.includes(KIND_SEPARATOR) ? decodeFrame(bytes) : 'malformed';
    const line = typeof frame === 'string' ? undefined : this.#find(frame.name, frame.toKind);
    if (line && typeof frame !== 'string') line.receive(from, frame);
    else for (const each of this.#lines) each.drop(from, typeof frame === 'string' ? frame : 'misaddressed');
  }

  #find(name: string, kind: NodeKind): Line | undefined {
    return this.#lines.find((line) => line.kind === kind && line.name === name);
  }
}
