import type { NodeId, NodeKind, PeerId } from '../../core/peer.js';
import type { OriginTree } from '../origin-tree.js';

interface Typed {
  readonly type: string;
}

/** What the workbench offers to the code that stands in for one node's facade. */
export interface TaskHost<Input = Typed> {
  readonly id: NodeId;
  /** The workbench's time, and the wall time that goes with it. */
  readonly now: number;
  readonly wallTime: number;
  /** The one origin that all machines on the workbench use. */
  readonly origin: OriginTree;
  /** The workbench's options of the same names. */
  readonly load: ((key: string, job: unknown) => unknown) | undefined;
  readonly serve: ((request: never, server: NodeId) => unknown) | undefined;
  /** Steps the node's machine. */
  input(input: Input): void;
  /** Sends content to another node, in order with the machine's messages. The transcript shows `header`. */
  transfer(to: PeerId, header: Typed, content: Uint8Array): void;
}

/** Carries out one node's tasks from memory, in place of its facade. It outlives a restart of the node, as a store does. */
export interface TaskRunner<Output = Typed> {
  /** Gives a new machine the inputs with which it starts, from what the store holds. */
  start(): void;
  /** Whether the output asks for I/O. Other outputs only report something. */
  isTask(output: Output): boolean;
  /** Does the I/O, and gives the machine its answer. */
  perform(task: Output): void;
  /** Takes content that another node's runner sent by `transfer`. */
  receive?(from: PeerId, header: Typed, content: Uint8Array): void;
  /** Hears that the session with a peer has ended, so content that was expected from it will not come. */
  peerReset?(peer: PeerId): void;
}

/** How to make the runner for each kind of node in one protocol. */
export type TaskRunners = { readonly [Kind in NodeKind]?: (host: TaskHost<Typed>) => TaskRunner<never> };
