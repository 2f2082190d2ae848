import type { CallId } from '../../core/inputs.js';
import type { NodeId } from '../../core/peer.js';

export interface WorkbenchOptions {
  /** How the machine at `at` names the one at `id`. Default: by `id` if they are of one kind, and otherwise by `peerOf`. */
  peerName?: (at: NodeId, id: NodeId) => string;
  /** The files that `origin` starts with, by path. Text is stored as UTF-8. */
  files?: Readonly<Record<string, Uint8Array | string>>;
  /** The source of a `TokenOwner`. Default: the `job` of the read, which must then be a function of the key. */
  load?: (key: string, job: unknown) => unknown;
  /** The server behind each `ActiveNodeCache` that has one. */
  serve?: (request: never, server: NodeId) => unknown;
  /** Whether to check each machine's invariants after every step, or never. Default: as in a `Simulation`. */
  invariants?: boolean;
}

/** A call that `Workbench.call` has made. Its `state` changes as the machines go on. */
export interface WorkbenchCall<Value> {
  readonly id: CallId;
  readonly state: 'pending' | 'resolved' | 'rejected';
  readonly value: Value | undefined;
  readonly error: unknown;
}

/** What a machine takes. Of several machines, what any of them takes. */
export type InputOf<M> = M extends { step(now: number, input: infer Input): unknown } ? Input : never;

/** What a machine gives. Of several machines, what any of them gives. */
export type OutputOf<M> = M extends { step(now: number, input: never): readonly (infer Output)[] } ? Output : never;

/** What a machine sends. Of a machine whose outputs do not say, any message. */
export type MessageOf<M> = [Extract<OutputOf<M>, { type: 'send' }>] extends [never]
  ? { readonly type: string }
  : Extract<OutputOf<M>, { type: 'send' }> extends { message: infer Message extends { readonly type: string } }
    ? Message
    : { readonly type: string };

/**
 * The machine named `Node`, or any of them if the name is known only at run time. It avoids `keyof`, with which a workbench
 * of named machines would not be a `Workbench<Input, Output>`.
 */
export type MachineAt<Machines, Node extends NodeId = NodeId> =
  Machines extends Readonly<Record<Node, infer Named>>
    ? Named
    : Machines extends Readonly<Record<NodeId, infer Any>>
      ? Any
      : never;

/** The inputs that are calls, without the `call` that the workbench adds. */
export type CallOf<Input> = Input extends { readonly type: infer Type }
  ? 'call' extends keyof Input
    ? Type extends 'cancel'
      ? never
      : Omit<Input, 'call'>
    : never
  : never;

/** What a call of the command `Type` resolves to. */
export type ResultOf<Output, Type> = Output extends { type: 'resolve'; command: Type; value: infer Value }
  ? Value
  : never;
