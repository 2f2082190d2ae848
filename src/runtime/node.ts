import type { EventEmitter } from 'eventemitter3';
import type { Abortable, Service } from '../core/adapters.js';
import { closedError } from '../core/errors.js';
import type { CallId } from '../core/inputs.js';
import { outsideCalls } from './call-context.js';
import { Driver, type DriverParts, type Protocol, type ResultOf } from './driver.js';
import { NodeEmitter, type NodeEvents } from './node-events.js';
import { unlessAborted } from './timeout.js';

// Older browsers lack these symbols. Compilers that lower `using` look for the registered ones there.
(Symbol as { dispose?: symbol }).dispose ??= Symbol.for('Symbol.dispose');
(Symbol as { asyncDispose?: symbol }).asyncDispose ??= Symbol.for('Symbol.asyncDispose');

/**
 * The base of every facade. It joins a machine to a driver, and gives the facade its events, its start and its close.
 * A subclass sets up its own fields, and then calls `start` as the last thing in its constructor.
 */
export abstract class NodeService<Events extends NodeEvents, P extends Protocol>
  extends NodeEmitter<Events>
  implements Service
{
  protected readonly driver: Driver<P['message'], P['command'], P['effect'], P['results']>;
  /** Settles when the work given to `start` is over. */
  protected started: Promise<void> = Promise.resolve();
  #ready = true;
  #closing: Promise<void> | undefined;

  protected constructor(parts: DriverParts<P['message'], P['command'], P['effect']>) {
    super();
    const events = this as unknown as EventEmitter<NodeEvents>;
    this.driver = new Driver({ ...parts, events, perform: (effect) => this.perform(effect) });
  }

  close(): Promise<void> {
    this.#closing ??= outsideCalls(async () => {
      this.driver.beginClosing();
      try {
        await this.shutDown();
      } finally {
        // A node whose orderly close has failed must still stop, since `close` is not tried again.
        this.driver.close();
      }
    });
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Whether `close` has been called. */
  protected get closing(): boolean {
    return this.#closing !== undefined;
  }

  /**
   * Begins to listen to the transport, and runs `prepare`, such as the loading of a store. Calls wait until that is over.
   * If it fails, the failure is reported, the node stops, and calls reject with it.
   */
  protected start(prepare?: () => Promise<void>): void {
    this.driver.connect();
    if (!prepare) return;
    this.#ready = false;
    this.started = outsideCalls(async () => {
      try {
        await prepare();
        this.#ready = true;
      } catch (error) {
        this.report(error);
        this.driver.close();
        throw error;
      }
    });
    // The failure has been reported, and there may be no call to take it.
    this.started.catch(() => undefined);
  }

  /** Makes a call of the application's, once the node has started. The caller has checked `options`. */
  protected async call<Command extends P['command']>(
    options: Abortable | undefined,
    command: (call: CallId) => Command,
  ): Promise<ResultOf<P['results'], Command>> {
    if (!this.#ready) await unlessAborted(this.started, options?.signal);
    if (this.closing) throw closedError();
    return this.driver.call(options, command);
  }

  /** Carries out an output that is neither for the link nor a call's result. Inputs that it gives are queued. */
  protected abstract perform(effect: P['effect']): void;

  /** Runs at the first `close`, and must end by closing the driver. */
  protected abstract shutDown(): Promise<void>;
}
