import type { Cancel, NodeId, Transport } from '../core/adapters.js';
import { Slab } from '../core/encoding/slab.js';
import { CoveyError, show } from '../core/errors.js';
import { KIND_SEPARATOR, type NodeKind } from '../core/peer.js';
import { type DropReason, decodeFrame, encodeFrame, type Frame } from '../link/frame.js';

interface Endpoint {
  readonly name: string;
  readonly kind: NodeKind;
  receive(from: NodeId, frame: Frame): void;
  drop(from: NodeId, reason: DropReason): void;
}

/**
 * Transports that may be given a frame as a view of a larger buffer, which saves allocating one for each frame. Others may
 * clone or transfer a frame's whole buffer, as `postMessage` does.
 */
export const takesViews = new WeakSet<Transport>();

const multiplexers = new WeakMap<Transport, Multiplexer>();

/** Lets several nodes share a transport: it listens once, and hands each frame to the node that it names. */
export class Multiplexer {
  readonly #transport: Transport;
  readonly #slab: Slab | undefined;
  #endpoints: readonly Endpoint[] = [];
  #stopListening: Cancel | undefined;

  static of(transport: Transport): Multiplexer {
    const multiplexer = multiplexers.get(transport) ?? new Multiplexer(transport);
    multiplexers.set(transport, multiplexer);
    return multiplexer;
  }

  private constructor(transport: Transport) {
    this.#transport = transport;
    this.#slab = takesViews.has(transport) ? new Slab() : undefined;
  }

  connect(endpoint: Endpoint): Cancel {
    if (this.#find(endpoint.name, endpoint.kind)) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `a ${endpoint.kind} named ${show(endpoint.name)} already uses the transport ${show(this.#transport.id)}. ` +
          'Close that one first, or give this one another name.',
      );
    }
    this.#stopListening ??= this.#transport.listen((from, bytes) => this.#receive(from, bytes));
    this.#endpoints = [...this.#endpoints, endpoint];
    return () => {
      this.#endpoints = this.#endpoints.filter((other) => other !== endpoint);
      if (this.#endpoints.length > 0) return;
      this.#stopListening?.();
      this.#stopListening = undefined;
    };
  }

  /** Throws whatever the transport throws. */
  send(to: NodeId, frame: Frame): void {
    // Nodes that share a transport share its id, and a transport need not be able to reach itself.
    if (to === this.#transport.id) this.#find(frame.name, frame.toKind)?.receive(to, frame);
    else this.#transport.send(to, encodeFrame(frame, this.#slab));
  }

  #receive(from: NodeId, bytes: Uint8Array): void {
    const frame = typeof from === 'string' && !from.includes(KIND_SEPARATOR) ? decodeFrame(bytes) : 'malformed';
    const endpoint = typeof frame === 'string' ? undefined : this.#find(frame.name, frame.toKind);
    if (endpoint && typeof frame !== 'string') endpoint.receive(from, frame);
    else for (const each of this.#endpoints) each.drop(from, typeof frame === 'string' ? frame : 'misaddressed');
  }

  #find(name: string, kind: NodeKind): Endpoint | undefined {
    return this.#endpoints.find((endpoint) => endpoint.kind === kind && endpoint.name === name);
  }
}
