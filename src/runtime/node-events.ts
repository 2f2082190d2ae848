import { EventEmitter } from 'eventemitter3';
import type { NodeId } from '../core/adapters.js';
import { checkFunction } from '../core/arguments.js';
import type { DropReason } from '../link/frame.js';

/** The events that every node has. */
export interface NodeEvents {
  /** A frame or message could not be used, and was thrown away. */
  dropped: (event: { from: NodeId; reason: DropReason }) => void;
  /** A session with a peer began or ended. */
  peer: (event: { peer: NodeId; state: 'up' | 'down' }) => void;
  /** Something failed that no call could report, such as a listener that threw. With no listener, it goes to the console. */
  error: (error: unknown) => void;
}

type Name<Events extends NodeEvents> = EventEmitter.EventNames<Events>;
type Handler<Events extends NodeEvents, E extends Name<Events>> = EventEmitter.EventListener<Events, E>;
type Listener = (...args: unknown[]) => unknown;

/** Typed events whose listeners cannot hurt the node or each other. */
export class NodeEmitter<Events extends NodeEvents> extends EventEmitter<Events> {
  readonly #guards = new WeakMap<Listener, Listener>();
  /** Kept apart, since one function may listen to `error` and to other events, and must not be fed its own failures. */
  readonly #errorGuards = new WeakMap<Listener, Listener>();

  override on<E extends Name<Events>>(event: E, listener: Handler<Events, E>, context?: unknown): this {
    return super.on(event, this.#guard(event, listener), context);
  }

  override once<E extends Name<Events>>(event: E, listener: Handler<Events, E>, context?: unknown): this {
    return super.once(event, this.#guard(event, listener), context);
  }

  override addListener<E extends Name<Events>>(event: E, listener: Handler<Events, E>, context?: unknown): this {
    return this.on(event, listener, context);
  }

  override off<E extends Name<Events>>(
    event: E,
    listener?: Handler<Events, E>,
    context?: unknown,
    once?: boolean,
  ): this {
    return this.removeListener(event, listener, context, once);
  }

  override removeListener<E extends Name<Events>>(
    event: E,
    listener?: Handler<Events, E>,
    context?: unknown,
    once?: boolean,
  ): this {
    const guard = listener && (this.#guardsOf(event).get(listener as Listener) as typeof listener | undefined);
    return super.removeListener(event, guard ?? listener, context, once);
  }

  /** Raises the `error` event, or if nobody listens, writes to the console. */
  protected report(error: unknown): void {
    if (!(this as unknown as EventEmitter<NodeEvents>).emit('error', error)) console.error(error);
  }

  #guardsOf(event: unknown): WeakMap<Listener, Listener> {
    return event === 'error' ? this.#errorGuards : this.#guards;
  }

  #guard<L>(event: unknown, listener: L): L {
    const original = checkFunction('listener', listener) as unknown as Listener;
    const failed = (error: unknown): void => (event === 'error' ? console.error(error) : this.report(error));
    const guard =
      this.#guardsOf(event).get(original) ??
      function (this: unknown, ...args: unknown[]): void {
        try {
          const result = original.apply(this, args);
          if (result instanceof Promise) result.catch(failed);
        } catch (error) {
          failed(error);
        }
      };
    this.#guardsOf(event).set(original, guard);
    return guard as L;
  }
}
