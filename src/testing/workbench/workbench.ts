import type { NodeId } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import type { LinkOutput } from '../../core/inputs.js';
import type { Machine } from '../../core/machine.js';
import { nodeOf } from '../../core/peer.js';
import { type Exchange, type TranscriptOptions, toMermaid, toTranscript } from '../transcript.js';

/** `settle` gives up on machines that are still talking after this many messages. */
const MAX_DELIVERIES = 1_000_000;

export interface WorkbenchOptions {
  /** How the machine at `at` names the one at `id`. Default: by `id`, as machines of one kind do. */
  peerName?: (at: NodeId, id: NodeId) => string;
}

/**
 * Bare machines, stepped by hand. It stands in for the link: messages wait in `inFlight` until you deliver them, in
 * order for each pair of nodes. Nothing is asynchronous, and time moves only when you say so.
 */
export class Workbench<Input extends { readonly type: string }, Output extends { readonly type: string }> {
  /** Messages that were sent and not yet delivered, oldest first. */
  readonly inFlight: Exchange[] = [];
  /** Every output that was not for the link. */
  readonly outputs: { readonly node: NodeId; readonly output: Output }[] = [];
  now = 0;
  readonly #machines: Map<NodeId, Machine<Input, Output>>;
  readonly #peerName: (at: NodeId, id: NodeId) => string;
  readonly #sessions = new Set<string>();
  readonly #delivered: Exchange[] = [];

  constructor(machines: Readonly<Record<NodeId, Machine<Input, Output>>>, options: WorkbenchOptions = {}) {
    this.#machines = new Map(Object.entries(machines));
    this.#peerName = options.peerName ?? ((_at, id) => id);
  }

  /** Gives one input to one machine. */
  step(node: NodeId, input: Input): this {
    const machine = this.#machines.get(node);
    if (!machine) throw new CoveyError('INVALID_ARGUMENT', `the workbench has no machine named ${show(node)}.`);
    const resets: NodeId[] = [];
    for (const output of machine.step(this.now, input)) {
      const forLink = output as unknown as LinkOutput<Exchange['message']>;
      if (forLink.type === 'send') this.inFlight.push({ from: node, to: nodeOf(forLink.to), message: forLink.message });
      else if (forLink.type === 'reset-peer') resets.push(nodeOf(forLink.peer));
      else this.outputs.push({ node, output });
    }
    for (const peer of resets) this.reset(node, peer);
    return this;
  }

  /** Delivers the oldest message, or the oldest between the given nodes. False if there is none. */
  deliver(route: { from?: NodeId; to?: NodeId } = {}): boolean {
    return this.#deliverFirst(({ from, to }) => from === (route.from ?? from) && to === (route.to ?? to));
  }

  /** Delivers messages until none is left, but for those to and from the nodes in `except`. */
  settle({ except = [] }: { except?: readonly NodeId[] } = {}): this {
    const reachable = (node: NodeId): boolean => this.#machines.has(node) && !except.includes(node);
    for (let count = 0; this.#deliverFirst(({ from, to }) => reachable(from) && reachable(to)); count++) {
      if (count > MAX_DELIVERIES) throw new CoveyError('OVERLOADED', 'the machines never stop sending.');
    }
    return this;
  }

  /** Moves time on, and ticks each machine whose deadline has then come. Delivers nothing. */
  advance(durationMs: number): this {
    this.now += durationMs;
    for (const [node, { deadline }] of this.#machines) {
      if (deadline !== undefined && deadline <= this.now) this.#signal(node, { type: 'tick' });
    }
    return this;
  }

  /** Ends the session between two nodes: what was in flight is lost, and both are told. */
  reset(a: NodeId, b: NodeId): this {
    const kept = this.inFlight.filter(({ from, to }) => pair(from, to) !== pair(a, b));
    this.inFlight.splice(0, this.inFlight.length, ...kept);
    this.#sessions.delete(pair(a, b));
    this.#signal(a, { type: 'peer-reset', peer: this.#peerName(a, b) });
    this.#signal(b, { type: 'peer-reset', peer: this.#peerName(b, a) });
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

  #deliverFirst(matches: (exchange: Exchange) => boolean): boolean {
    const index = this.inFlight.findIndex(matches);
    const [exchange] = index < 0 ? [] : this.inFlight.splice(index, 1);
    if (!exchange) return false;
    const { from, to, message } = exchange;
    if (!this.#sessions.has(pair(from, to))) {
      this.#sessions.add(pair(from, to));
      this.#signal(to, { type: 'peer-up', peer: this.#peerName(to, from), incarnation: 1 });
      this.#signal(from, { type: 'peer-up', peer: this.#peerName(from, to), incarnation: 1 });
    }
    this.#delivered.push(exchange);
    this.#signal(to, { type: 'message', from: this.#peerName(to, from), message });
    return true;
  }

  #signal(node: NodeId, input: { readonly type: string } & Record<string, unknown>): void {
    if (this.#machines.has(node)) this.step(node, input as unknown as Input);
  }
}

function pair(a: NodeId, b: NodeId): string {
  return a < b ? `${a}\0${b}` : `${b}\0${a}`;
}
