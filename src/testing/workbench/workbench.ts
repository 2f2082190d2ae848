import { checkNumber, checkOptions } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import type { CallId } from '../../core/inputs.js';
import { earlier, type Machine } from '../../core/machine.js';
import type { CallOutput, LinkOutput } from '../../core/outputs.js';
import { type NodeId, nodeOf, peerOf } from '../../core/peer.js';
import { InvariantChecker } from '../invariant-checker.js';
import { type MemoryOrigin, originOver } from '../memory-origin.js';
import { OriginTree } from '../origin-tree.js';
import { EPOCH_MS } from '../simulated-host.js';
import { type Exchange, type TranscriptOptions, toMermaid, toTranscript } from '../transcript.js';
import { activeNodeCacheRunners } from './active-node-cache.js';
import type {
  CallOf,
  InputOf,
  MachineAt,
  MessageOf,
  OutputOf,
  ResultOf,
  WorkbenchCall,
  WorkbenchOptions,
} from './api.js';
import { demandDeliveryRunners } from './demand-delivery/index.js';
import { finalWriterRunners } from './final-writer.js';
import { missCompensationRunners } from './miss-compensation.js';
import type { TaskRunner, TaskRunners } from './task-runner.js';
import { tokenOwnerRunners } from './token-owner.js';
import { Wires } from './wires.js';

/** `settle`, `run` and `until` give up on machines that are still busy after this many events. */
const MAX_EVENTS = 1_000_000;
const DEFAULT_LIMIT_MS = 60_000;
/** Far above the ids that a test would give its own calls. */
const FIRST_CALL_ID = 1_000_000;

const RUNNERS: TaskRunners = {
  ...tokenOwnerRunners,
  ...finalWriterRunners,
  ...activeNodeCacheRunners,
  ...demandDeliveryRunners,
  ...missCompensationRunners,
};

interface Typed {
  readonly type: string;
}

interface Node {
  machine: Machine<Typed, Typed>;
  readonly runner: TaskRunner | undefined;
  /** Counts the node's starts. */
  incarnation: number;
}

/**
 * Bare machines, stepped by hand. It stands in for the link: messages wait in `inFlight` until you deliver them, in order
 * for each pair of nodes. It can also stand in for their stores and origin: tasks wait in `tasks` until you perform them.
 * Nothing is asynchronous, and time moves only when you say so. See docs/machines.md.
 *
 * Leave out the type arguments, and each machine's own types are inferred.
 */
export class Workbench<
  Input extends { readonly type: string } = { readonly type: string },
  Output extends { readonly type: string } = { readonly type: string },
  Machines extends Readonly<Record<NodeId, Machine<never, { readonly type: string }>>> = Readonly<
    Record<NodeId, Machine<Input, Output>>
  >,
> {
  /** Messages that were sent and not yet delivered, oldest first. */
  readonly inFlight: Exchange<MessageOf<MachineAt<Machines>>>[];
  /** Every output that was not for the link. */
  readonly outputs: { readonly node: NodeId; readonly output: OutputOf<MachineAt<Machines>> }[] = [];
  /** The outputs that ask for I/O and have not been performed, oldest first. Take one out to answer it yourself. */
  readonly tasks: { readonly node: NodeId; readonly output: OutputOf<MachineAt<Machines>> }[] = [];
  /** Where the machines' origin tasks go. Its id is "memory". */
  readonly origin: MemoryOrigin;
  now = 0;
  readonly #nodes = new Map<NodeId, Node>();
  readonly #options: WorkbenchOptions;
  readonly #wires = new Wires();
  readonly #tree: OriginTree;
  readonly #invariants: InvariantChecker;
  readonly #delivered: Exchange[] = [];
  readonly #calls = new Map<CallId, WorkbenchCall<unknown>>();
  #lastCall = FIRST_CALL_ID;

  constructor(machines: Machines, options: WorkbenchOptions = {}) {
    checkOptions('Workbench', options, ['peerName', 'files', 'load', 'serve', 'invariants']);
    this.#options = options;
    this.inFlight = this.#wires.inFlight as typeof this.inFlight;
    this.#tree = new OriginTree('memory', options.files ?? {}, () => EPOCH_MS + this.now);
    this.origin = originOver(this.#tree);
    this.#invariants = new InvariantChecker(options.invariants);
    for (const [id, machine] of Object.entries(machines)) {
      this.#nodes.set(id, {
        machine: machine as Node['machine'],
        runner: this.#runnerFor(id, machine),
        incarnation: 1,
      });
    }
  }

  /** Gives every machine the inputs with which it starts, as its facade would with an empty store. */
  start(): this {
    for (const { runner } of this.#nodes.values()) runner?.start();
    return this;
  }

  /** Gives one input to one machine. */
  step<Id extends NodeId>(node: Id, input: InputOf<MachineAt<Machines, Id>>): this {
    this.#step(node, input as Typed);
    return this;
  }

  /** Gives a machine a command that it will answer, under a call id of the workbench's choosing. */
  call<Id extends NodeId, const Type extends string>(
    node: Id,
    command: { readonly type: Type } & CallOf<InputOf<MachineAt<Machines, Id>>>,
  ): WorkbenchCall<ResultOf<OutputOf<MachineAt<Machines, Id>>, Type>> {
    const call = { id: ++this.#lastCall, state: 'pending', value: undefined, error: undefined } as const;
    this.#calls.set(call.id, call);
    this.#signal(this.#named(node), { ...command, call: call.id });
    return call;
  }

  /** Delivers the oldest message, or the oldest between the given nodes. False if there is none. */
  deliver(route: { from?: NodeId; to?: NodeId } = {}): boolean {
    // An item of `inFlight` may stand for its route.
    checkOptions('deliver', route, ['from', 'to', 'message']);
    return this.#deliverFirst(({ from, to }) => from === (route.from ?? from) && to === (route.to ?? to));
  }

  /** Carries out the oldest task, or the oldest of one node, from memory. False if there is none. */
  perform(node?: NodeId): boolean {
    const index = this.tasks.findIndex((task) => task.node === (node ?? task.node));
    const [task] = index < 0 ? [] : this.tasks.splice(index, 1);
    if (task) this.#nodes.get(task.node)?.runner?.perform(task.output as Typed);
    return task !== undefined;
  }

  /** Delivers messages until none is left, but for those to and from the nodes in `except`. Performs no task. */
  settle(options: { except?: readonly NodeId[] } = {}): this {
    checkOptions('settle', options, ['except']);
    repeat(() => this.#deliverAny(options.except));
    return this;
  }

  /** Moves time on, and ticks each machine whose deadline has then come. Delivers nothing. */
  advance(durationMs: number): this {
    this.now += durationMs;
    for (const [id, { machine }] of this.#nodes) {
      if (machine.deadline !== undefined && machine.deadline <= this.now) this.#step(id, { type: 'tick' });
    }
    return this;
  }

  /**
   * Lets everything happen that would in `durationMs`: it performs tasks, delivers messages, and ticks each machine at its
   * deadlines. The nodes in `except` are cut off from the others.
   */
  run(durationMs = 0, options: { except?: readonly NodeId[] } = {}): this {
    checkOptions('run', options, ['except']);
    for (const node of options.except ?? []) this.#named(node);
    const end = this.now + checkNumber('durationMs', durationMs, 0);
    repeat(() => this.#nextEvent(end, options.except));
    this.now = end;
    return this;
  }

  /** Like `run`, until the call is over. Returns its value, or throws its error. `limitMs` is a minute by default. */
  until<Value>(call: WorkbenchCall<Value>, options: { except?: readonly NodeId[]; limitMs?: number } = {}): Value {
    checkOptions('until', options, ['except', 'limitMs']);
    const { except, limitMs = DEFAULT_LIMIT_MS } = options;
    for (const node of except ?? []) this.#named(node);
    const end = this.now + checkNumber('limitMs', limitMs, 0);
    repeat(() => call.state === 'pending' && this.#nextEvent(end, except));
    if (call.state === 'pending') throw new CoveyError('TIMEOUT', `the call was still pending after ${limitMs} ms.`);
    if (call.state === 'rejected') throw call.error;
    return call.value as Value;
  }

  /** Ends the session between two nodes: what was in flight is lost, and both are told. */
  reset(a: NodeId, b: NodeId): this {
    this.#wires.cut(a, b);
    this.#endSession(a, b);
    this.#endSession(b, a);
    return this;
  }

  /** Crashes a node, with its tasks and its messages in flight, and starts `machine` in its place on the same store. */
  restart<Id extends NodeId>(node: Id, machine: MachineAt<Machines, Id>): this {
    const restarted = this.#nodes.get(this.#named(node)) as Node;
    restarted.machine = machine as Node['machine'];
    restarted.incarnation++;
    this.tasks.splice(0, this.tasks.length, ...this.tasks.filter((task) => task.node !== node));
    const peers = [...this.#nodes.keys()].filter((peer) => peer !== node && this.#wires.cut(node, peer));
    for (const peer of peers) this.#endSession(peer, node);
    restarted.runner?.start();
    return this;
  }

  /** The messages delivered since the last `forget`, a line each. */
  transcript(options?: TranscriptOptions): string[] {
    return toTranscript(this.#delivered, options);
  }

  mermaid(options?: TranscriptOptions): string {
    return toMermaid(this.#delivered, options);
  }

  /** Forgets the transcript and the outputs so far. */
  forget(): this {
    this.#delivered.length = 0;
    this.outputs.length = 0;
    return this;
  }

  #step(id: NodeId, input: Typed): void {
    const { machine, runner } = this.#nodes.get(this.#named(id)) as Node;
    const outputs = machine.step(this.now, input) as readonly (LinkOutput<Typed> | CallOutput)[];
    this.#invariants.afterStep(machine, this.now);
    const resets: NodeId[] = [];
    for (const output of outputs) {
      if (output.type === 'send') this.#wires.send({ from: id, to: nodeOf(output.to), message: output.message });
      else if (output.type === 'reset-peer') resets.push(nodeOf(output.peer));
      else {
        const record = { node: id, output: output as OutputOf<MachineAt<Machines>> };
        this.outputs.push(record);
        if (runner?.isTask(output)) this.tasks.push(record);
        this.#noteResult(output);
      }
    }
    for (const peer of resets) this.reset(id, peer);
  }

  #noteResult(output: CallOutput): void {
    const call = output.type === 'resolve' || output.type === 'reject' ? this.#calls.get(output.call) : undefined;
    if (!call) return;
    this.#calls.delete(call.id);
    if (output.type === 'resolve') Object.assign(call, { state: 'resolved', value: output.value });
    else Object.assign(call, { state: 'rejected', error: output.error });
  }

  /** Does the next thing that would happen by `end`. False if there is none. */
  #nextEvent(end: number, except: readonly NodeId[] | undefined): boolean {
    if (this.perform() || this.#deliverAny(except)) return true;
    const next = [...this.#nodes.values()].map(({ machine }) => machine.deadline).reduce(earlier, undefined);
    if (next === undefined || next > end) return false;
    this.now = Math.max(this.now, next);
    this.advance(0);
    return true;
  }

  #deliverAny(except: readonly NodeId[] = []): boolean {
    const reachable = (node: NodeId): boolean => this.#nodes.has(node) && !except.includes(node);
    return this.#deliverFirst(({ from, to }) => reachable(from) && reachable(to));
  }

  #deliverFirst(matches: (exchange: Exchange) => boolean): boolean {
    const taken = this.#wires.take(matches);
    if (!taken) return false;
    const { from, to, message } = taken.exchange;
    if (taken.opens) {
      this.#introduce(to, from);
      this.#introduce(from, to);
    }
    this.#delivered.push(taken.exchange);
    if (taken.content) this.#nodes.get(to)?.runner?.receive?.(this.#peerName(to, from), message, taken.content);
    else this.#signal(to, { type: 'message', from: this.#peerName(to, from), message });
    return true;
  }

  #introduce(at: NodeId, id: NodeId): void {
    const incarnation = this.#nodes.get(id)?.incarnation ?? 1;
    this.#signal(at, { type: 'peer-up', peer: this.#peerName(at, id), incarnation });
  }

  #endSession(at: NodeId, id: NodeId): void {
    const peer = this.#peerName(at, id);
    this.#signal(at, { type: 'peer-reset', peer });
    this.#nodes.get(at)?.runner?.peerReset?.(peer);
  }

  #peerName(at: NodeId, id: NodeId): string {
    if (this.#options.peerName) return this.#options.peerName(at, id);
    const [own, other] = [at, id].map((each) => this.#nodes.get(each)?.machine.kind);
    return own && other && own !== other ? peerOf(other, id) : id;
  }

  /** Steps a machine if there is one of that name. Tests may play a peer by hand. */
  #signal(id: NodeId, input: Typed & Record<string, unknown>): void {
    if (this.#nodes.has(id)) this.#step(id, input);
  }

  #named(id: NodeId): NodeId {
    if (this.#nodes.has(id)) return id;
    throw new CoveyError('INVALID_ARGUMENT', `the workbench has no machine named ${show(id)}.`);
  }

  #runnerFor(id: NodeId, { kind }: Machine<never, unknown>): TaskRunner | undefined {
    const bench = this;
    const runner = (kind && RUNNERS[kind])?.({
      id,
      get now() {
        return bench.now;
      },
      get wallTime() {
        return EPOCH_MS + bench.now;
      },
      origin: this.#tree,
      load: this.#options.load,
      serve: this.#options.serve,
      input: (input) => this.#step(id, input),
      transfer: (to, message, content) => this.#wires.send({ from: id, to: nodeOf(to), message }, content),
    });
    return runner as TaskRunner | undefined;
  }
}

function repeat(event: () => boolean): void {
  for (let count = 0; event(); count++) {
    if (count > MAX_EVENTS) throw new CoveyError('OVERLOADED', 'the machines never stop sending.');
  }
}
