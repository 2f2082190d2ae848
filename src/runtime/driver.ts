import type { EventEmitter } from 'eventemitter3';
import type { Abortable, Cancel, NodeId } from '../core/adapters.js';
import { decode } from '../core/encoding/fields.js';
import { closedError } from '../core/errors.js';
import { Fifo } from '../core/fifo.js';
import type { CallId, CancelInput, LinkInput } from '../core/inputs.js';
import type { Machine } from '../core/machine.js';
import type { CallOutput, LinkOutput, Ordering } from '../core/outputs.js';
import { type NodeKind, nodeOf, type PeerId } from '../core/peer.js';
import type { DropReason, Frame } from '../link/frame.js';
import { Link } from '../link/link.js';
import { isTransferMessage, type MessageCodec, type TransferMessage } from '../link/messages.js';
import { Alarm } from './alarm.js';
import { type CallContext, captureContext, outsideCalls, runIn } from './call-context.js';
import { Calls } from './calls.js';
import { FlushTiming } from './flush-timing.js';
import { Multiplexer } from './multiplexer.js';
import type { NodeEvents } from './node-events.js';
import type { NodeSettings } from './node-settings.js';

interface Typed {
  readonly type: string;
}

/** The call that an input or an effect serves, if it serves exactly one. */
function callOf(item: object): CallId | undefined {
  return 'call' in item && typeof item.call === 'number' ? item.call : undefined;
}

/** What any driven machine takes, besides its own `Command`s. */
type DriverInput<Message> = LinkInput<Message> | CancelInput;
/** What any driven machine may give, besides its own `Effect`s. */
type DriverOutput<Message> = LinkOutput<Message> | CallOutput;

/** The types of one kind of node. `results` maps the `type` of each command that is a call to what it resolves to. */
export interface Protocol {
  message: Typed;
  command: Typed;
  effect: Typed;
  results: object;
}

export type ResultOf<Results, Command extends Typed> = Results[Command['type'] & keyof Results];

/** What a facade brings to its driver. */
export interface DriverParts<Message, Command, Effect> {
  readonly settings: NodeSettings;
  readonly codec: MessageCodec<Message>;
  /** Whether nobody but the application needs the node, so that it may go once the application has dropped it. */
  readonly collectable?: boolean;
  readonly machine: Machine<DriverInput<Message> | Command, DriverOutput<Message> | Effect> & {
    readonly kind: NodeKind;
  };
}

interface DriverOptions<Message, Command, Effect> extends DriverParts<Message, Command, Effect> {
  readonly events: EventEmitter<NodeEvents>;
  /** Carries out an output that is not the driver's business. It may call `input`, which is queued. */
  perform(effect: Effect): void;
}

/** The part of the runtime that moves content beside a machine's messages: see `Transfers`. */
export interface TransferPort {
  receive(from: PeerId, message: TransferMessage): void;
  reset(peer: PeerId): void;
  flushed(): void;
}

/**
 * Connects a machine to the link, to the application's promises and to one timer.
 *
 * All work goes through one queue, so nothing re-enters a `step`: not a transport that delivers inside `send`, nor a
 * listener that calls back into the node. Frames leave later, so that messages share them: see `FlushTiming`.
 *
 * An input or effect that names a `call` runs in the async context of that call. All other work runs in no caller's.
 */
export class Driver<Message extends Typed, Command extends Typed, Effect extends Typed, Results = object> {
  readonly #options: DriverOptions<Message, Command, Effect>;
  readonly #link: Link;
  readonly #alarm: Alarm;
  readonly #calls = new Calls((call) => this.input({ type: 'cancel', call }));
  readonly #work = new Fifo<DriverInput<Message> | Command | (() => void)>();
  readonly #multiplexer: Multiplexer;
  #disconnect: Cancel | undefined;
  readonly #whenDrained = new Set<{ peers: readonly PeerId[] | undefined; done(): void }>();
  /** Where the work runs that belongs to no call. Effects and listeners get a fresh context each, not this one. */
  readonly #ownContext = outsideCalls(captureContext);
  #now = 0;
  /** An effect may run the application's code for any length of time, so the clock must be read again after it. */
  #nowIsOld = false;
  #running = false;
  readonly #flushTiming: FlushTiming;
  #closed = false;
  #holds = 0;
  transfers: TransferPort | undefined;
  droppedFrames = 0;

  constructor(options: DriverOptions<Message, Command, Effect>) {
    this.#options = options;
    const { settings } = options;
    const { kind } = options.machine;
    const { name, leaseMs, transport, clock } = settings;
    this.#multiplexer = Multiplexer.of(transport);
    this.#flushTiming = new FlushTiming(transport, clock, () => this.#enqueue(this.#flush));
    this.#alarm = new Alarm(clock, leaseMs / 2, options.collectable === true, () =>
      this.#enqueue(() => this.#onAlarm()),
    );
    this.#link = new Link({
      name,
      kind,
      leaseMs,
      maxFrameBytes: transport.maxFrameBytes,
      incarnation: settings.incarnation,
      nonce: settings.nonce,
      transmit: (to, frame) => this.#transmit(to, frame),
      deliver: (from, bytes) => this.#deliver(from, bytes),
      up: (peer, incarnation) => this.#onSession({ type: 'peer-up', peer, incarnation }),
      reset: (peer, closed) => this.#onSession({ type: 'peer-reset', peer, closed }),
      drop: (from, reason) => this.#drop(from, reason),
    });
  }

  /** Begins to listen to the transport, which may deliver at once. Inputs that were given before this come first. */
  connect(): void {
    const { settings, machine } = this.#options;
    try {
      this.#disconnect = this.#multiplexer.connect({
        name: settings.name,
        kind: machine.kind,
        receive: (from, frame) => this.#enqueue(() => this.#link.receive(this.#now, from, frame)),
        drop: (from, reason) => this.#drop(from, reason),
      });
    } catch (error) {
      // What earlier inputs have queued must not leave under the name of the node that is using the transport.
      this.#closed = true;
      throw error;
    }
    this.#queueFlush();
  }

  get closed(): boolean {
    return this.#closed;
  }

  /** Steps the machine: at once, or when the step in progress is over. Does nothing after `close`. */
  input(input: Command | CancelInput): void {
    this.#enqueue(input);
  }

  /**
   * Steps the machine with a command that it will answer by `resolve` or `reject`. `context` is the caller's async context,
   * for a caller that has already captured it.
   */
  call<C extends Command>(
    options: Abortable | undefined,
    command: (call: CallId) => C,
    context?: CallContext,
  ): Promise<ResultOf<Results, C>> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw closedError();
      const pending = {
        resolve: resolve as (value: unknown) => void,
        reject,
        context: context ?? captureContext(),
        unfollow: undefined,
      };
      const input = command(this.#calls.open(pending, options?.signal));
      if (this.#running) {
        this.#work.push(input);
        return;
      }
      // This is already the caller's context, so the step needs no change of context.
      this.#running = true;
      this.#run(input);
      this.#finishWork(false);
    });
  }

  /** The node takes no more calls from the application. Those that it makes in order to close must never be refused. */
  beginClosing(): void {
    this.#calls.liftLimit();
  }

  /** Whether a call is still waiting for its answer. */
  isPending(call: CallId): boolean {
    return this.#calls.contextOf(call) !== undefined;
  }

  /** Runs `work` in the async context of `call`, or in no caller's if there is no such call or it is over. */
  runFor<T>(call: CallId | undefined, work: () => T): T {
    return runIn(this.#calls.contextOf(call), work);
  }

  /** Keeps the process alive until it is undone, for work that is pending outside any call. */
  hold(): Cancel {
    let held = true;
    this.#holds++;
    this.#queueFlush();
    return () => {
      if (held) this.#holds--;
      held = false;
      this.#queueFlush();
    };
  }

  /** For `Transfers`. Machines send through their outputs. */
  send(to: PeerId, message: Message | TransferMessage, ordering?: Ordering): void {
    if (this.#closed) return;
    if (!this.#running) this.#readClock();
    const batch = this.#link.send(this.#now, to, this.#options.codec, message, ordering);
    if (this.#flushTiming.onMessage(this.#now, batch, this.#calls.size <= 1) && this.#running)
      this.#work.push(this.#flush);
  }

  backlogBytes(peer: PeerId): number {
    return this.#link.backlogBytes(peer);
  }

  /** Resolves when `peers`, or all peers, have acknowledged everything that was sent to them, or after `limitMs`. */
  drain(limitMs: number, peers?: readonly PeerId[]): Promise<void> {
    if (this.#closed || this.#link.isDrained(peers)) return Promise.resolve();
    return new Promise((resolve) => {
      const waiter = {
        peers,
        done: (): void => {
          this.#whenDrained.delete(waiter);
          resolve(cancel());
        },
      };
      const cancel = this.#options.settings.clock.setTimer(limitMs, waiter.done);
      this.#whenDrained.add(waiter);
      this.#queueFlush();
    });
  }

  /** Rejects what is pending, and tells the peers that this node has stopped. It must serve nothing afterwards. */
  close(): void {
    this.#enqueue(() => {
      this.#link.close(this.#now);
      this.#closed = true;
      this.#disconnect?.();
      this.#alarm.stop();
      this.#calls.rejectAll(closedError());
      for (const { done } of this.#whenDrained) done();
    });
  }

  #enqueue(item: DriverInput<Message> | Command | (() => void)): void {
    if (this.#closed) return;
    this.#work.push(item);
    if (this.#running) return;
    this.#running = true;
    this.#finishWork(item === this.#flush);
  }

  /** Runs what is queued, and then sees to the frames and the timer. */
  #finishWork(flushed: boolean): void {
    if (this.#work.length > 0) this.#ownContext.runInAsyncScope(this.#runQueue);
    this.#running = false;
    if (this.#flushTiming.pending || this.#closed) return;
    if (this.#link.touched) this.#queueFlush();
    else if (this.#alarm.suffices(this.#deadline, this.#idle)) return;
    // A timer is costly to move, and the next call often moves it back. So it is set only once the turn's work is done.
    else if (flushed) this.#ownContext.runInAsyncScope(() => this.#alarm.set(this.#now, this.#deadline, this.#idle));
    else this.#queueFlush();
  }

  get #deadline(): number {
    return Math.min(this.#link.deadline, this.#options.machine.deadline ?? Number.POSITIVE_INFINITY);
  }

  /** Whether the process may exit as far as this node is concerned. */
  get #idle(): boolean {
    return this.#calls.size + this.#holds === 0;
  }

  readonly #runQueue = (): void => {
    for (let next = this.#work.shift(); next && !this.#closed; next = this.#work.shift()) {
      const item = next;
      const context = typeof item === 'function' ? undefined : this.#calls.contextOf(callOf(item));
      if (context) context.runInAsyncScope(() => this.#run(item));
      else this.#run(item);
    }
  };

  #run(item: DriverInput<Message> | Command | (() => void)): void {
    try {
      this.#readClock();
      if (typeof item === 'function') item();
      else this.#step(item);
    } catch (error) {
      this.report(error);
      const call = callOf(item);
      if (call !== undefined) this.#calls.settle({ type: 'reject', call, error });
    }
  }

  #readClock(): void {
    this.#now = this.#options.settings.clock.now();
    this.#nowIsOld = false;
  }

  #step(input: DriverInput<Message> | Command): void {
    if (this.#nowIsOld) this.#readClock();
    const outputs = this.#options.machine.step(this.#now, input);
    this.#options.settings.transport.afterStep?.(this.#options.machine, this.#now);
    for (const output of outputs as readonly DriverOutput<Message>[]) {
      if (output.type === 'send') this.send(output.to, output.message, output.ordering);
      else if (output.type === 'resolve' || output.type === 'reject') this.#calls.settle(output);
      else if (output.type === 'reset-peer') this.#link.reset(this.#now, output.peer);
      else this.#perform(output);
    }
  }

  #perform(effect: Effect): void {
    try {
      runIn(this.#calls.contextOf(callOf(effect)), () => this.#options.perform(effect));
    } catch (error) {
      this.report(error);
    }
    this.#nowIsOld = true;
  }

  #deliver(from: PeerId, bytes: Uint8Array): void {
    let message: Message | TransferMessage | undefined;
    try {
      message = decode(this.#options.codec, bytes);
    } catch {
      // The machine relies on missing no message, so a session that lost one cannot go on.
      this.#link.reset(this.#now, from);
      this.#drop(nodeOf(from), 'malformed');
      return;
    }
    if (!message) {
      this.#drop(nodeOf(from), 'unknown-message');
      return;
    }
    try {
      this.#options.settings.transport.observe?.(nodeOf(from), message);
      if (isTransferMessage(message)) this.transfers?.receive(from, message);
      else this.#step({ type: 'message', from, message });
    } catch (error) {
      this.#link.reset(this.#now, from);
      this.report(error);
    }
  }

  #onSession(input: Extract<LinkInput<Message>, { peer: PeerId }>): void {
    const up = input.type === 'peer-up';
    this.#step(input);
    if (!up) {
      this.transfers?.reset(input.peer);
      // What was sent to it is lost, and will never be acknowledged.
      for (const waiter of this.#whenDrained) waiter.peers = waiter.peers?.filter((peer) => peer !== input.peer);
    }
    outsideCalls(() => this.#options.events.emit('peer', { peer: nodeOf(input.peer), state: up ? 'up' : 'down' }));
    this.#nowIsOld = true;
  }

  #onAlarm(): void {
    const { deadline } = this.#options.machine;
    if (deadline !== undefined && deadline <= this.#now) this.#step({ type: 'tick' });
    this.#link.tick(this.#now);
  }

  #queueFlush(): void {
    if (!this.#closed) this.#flushTiming.request(this.#now);
  }

  readonly #flush = (): void => {
    this.#link.flush(this.#now);
    this.transfers?.flushed();
    for (const { peers, done } of this.#whenDrained) {
      if (this.#link.isDrained(peers)) done();
      else this.#link.hurry(peers);
    }
  };

  #transmit(to: NodeId, frame: Frame): void {
    try {
      this.#multiplexer.send(to, frame);
    } catch (error) {
      // To the link this is one more lost frame.
      outsideCalls(() => this.#options.events.emit('error', error));
    }
  }

  #drop(from: NodeId, reason: DropReason): void {
    this.droppedFrames++;
    outsideCalls(() => this.#options.events.emit('dropped', { from, reason }));
  }

  /** Raises the `error` event, or if nobody listens, writes to the console. */
  report(error: unknown): void {
    if (!outsideCalls(() => this.#options.events.emit('error', error))) console.error(error);
  }
}
