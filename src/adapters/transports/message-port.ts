import type { Cancel, NodeId } from '../../core/adapters.js';
import { checkMethods, checkOptions, invalid } from '../../core/arguments.js';
import { CoveyError, reasonOf, show } from '../../core/errors.js';
import { BaseTransport, type ClosableTransport, MAX_FRAME_BYTES } from './base.js';
import { fieldsOf } from './fields.js';
import { checkId } from './names.js';
import { costOf, MAX_QUEUED_BYTES, SendBudget } from './send-budget.js';

/** A `MessagePort`, a `Worker` of Node or of a browser, `parentPort`, or a web worker's `self`. */
export type MessageEndpoint = { postMessage(message: unknown, transfer: ArrayBuffer[]): void } & (
  | {
      addEventListener(type: 'message', listener: (event: object) => void): void;
      removeEventListener(type: 'message', listener: (event: object) => void): void;
      start?(): void;
    }
  | {
      on(type: 'message', listener: (message: unknown) => void): unknown;
      off(type: 'message', listener: (message: unknown) => void): unknown;
    }
);

export interface MessagePortOptions {
  id: NodeId;
  /** The port that leads to each peer, by the peer's id. */
  ports?: Readonly<Record<NodeId, MessageEndpoint>>;
}

export interface MessagePortTransport extends ClosableTransport {
  /** Adds the port that leads to a peer, in place of any earlier one. */
  connect(peer: NodeId, port: MessageEndpoint): Cancel;
}

// Covey's messages travel under this one property, which sets them apart from the application's and names their format.
// Its value is a frame, or the number of bytes that the other side has taken since it last said so.
const TAG = 'covey/1';

/**
 * How often a receiver acknowledges. A port queues without limit for a blocked thread, so the sender limits the bytes
 * that are not yet acknowledged.
 */
const ACKNOWLEDGE_EVERY_BYTES = 2 ** 20;

/** Carries frames between threads, over one port for each pair. It leaves the ports open, and other messages alone. */
export function messagePortTransport(options: MessagePortOptions): MessagePortTransport {
  checkOptions('messagePortTransport', options, ['id', 'ports']);
  const transport = new PortTransport(checkId('id', options.id));
  const { ports = {} } = options;
  if (typeof ports !== 'object' || ports === null || Symbol.iterator in ports) {
    throw invalid('ports', 'a plain object of ports by peer id', ports);
  }
  for (const [peer, port] of Object.entries(ports)) checkPort(peer, port);
  for (const [peer, port] of Object.entries(ports)) transport.connect(peer, port);
  return transport;
}

interface Route {
  readonly port: MessageEndpoint;
  readonly budget: SendBudget;
  readonly stopListening: Cancel;
  takenBytes: number;
}

class PortTransport extends BaseTransport implements MessagePortTransport {
  readonly #routes = new Map<NodeId, Route>();

  connect(peer: NodeId, port: MessageEndpoint): Cancel {
    checkPort(peer, port);
    if (this.closed) throw new CoveyError('CLOSED', `cannot connect ${show(peer)}: the transport is closed.`);
    this.#routes.get(peer)?.stopListening();
    const route: Route = {
      port,
      budget: new SendBudget(show(peer), (problem) => this.report(problem)),
      stopListening: listenOn(port, (message) => this.#onMessage(peer, route, fieldsOf(message)[TAG])),
      takenBytes: 0,
    };
    this.#routes.set(peer, route);
    // Acknowledge everything so far. Frames that the peer sent before we connected may have gone to another listener of
    // the port, and would otherwise count against the peer's budget for ever.
    this.#post(route, MAX_QUEUED_BYTES);
    return () => {
      route.stopListening();
      if (this.#routes.get(peer) === route) this.#routes.delete(peer);
    };
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    const route = this.#routes.get(to);
    if (!route?.budget.take(costOf(frame))) return false;
    // Posting a view would clone the whole buffer behind it, and transferring that would take it from its other users.
    return this.#post(route, new Uint8Array(frame));
  }

  protected async release(): Promise<void> {
    for (const route of this.#routes.values()) route.stopListening();
    this.#routes.clear();
  }

  #onMessage(peer: NodeId, route: Route, body: unknown): void {
    if (typeof body === 'number' && body > 0) {
      route.budget.give(body);
    } else if (body instanceof Uint8Array && body.length <= MAX_FRAME_BYTES) {
      route.takenBytes += costOf(body);
      if (route.takenBytes >= ACKNOWLEDGE_EVERY_BYTES && this.#post(route, route.takenBytes)) route.takenBytes = 0;
      this.deliver(peer, body);
    } else if (body !== undefined) {
      this.reject(new CoveyError('CORRUPT', `a message from ${show(peer)} has Covey's tag but not its format.`));
    }
  }

  #post({ port }: Route, body: Uint8Array<ArrayBuffer> | number): boolean {
    try {
      port.postMessage({ [TAG]: body }, typeof body === 'number' ? [] : [body.buffer]);
      return true;
    } catch (cause) {
      this.report(new CoveyError('UNAVAILABLE', `a port refused a message (${reasonOf(cause)}).`, { cause }));
      return false;
    }
  }
}

function checkPort(peer: NodeId, port: MessageEndpoint): void {
  const name = `the port to ${show(checkId('the id of a peer', peer))}`;
  const listening = 'on' in fieldsOf(port) ? ['on', 'off'] : ['addEventListener', 'removeEventListener'];
  checkMethods(name, port, ['postMessage', ...listening]);
}

function listenOn(port: MessageEndpoint, onMessage: (message: unknown) => void): Cancel {
  if ('on' in port) {
    port.on('message', onMessage);
    return () => void port.off('message', onMessage);
  }
  const onEvent = (event: object): void => onMessage(fieldsOf(event).data);
  port.addEventListener('message', onEvent);
  port.start?.();
  return () => port.removeEventListener('message', onEvent);
}
