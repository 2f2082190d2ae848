import type { NodeId } from '../../core/adapters.js';
import type { CallId, CancelInput, LinkInput } from '../../core/inputs.js';
import type { CallOutput, LinkOutput } from '../../core/outputs.js';
import type { ActiveNodeMessage } from '../messages.js';
import type { KeyScope } from './path-protocol.js';

/** What the application and its server tell the machine. */
export type ActiveNodeCommand<Request, Reply> =
  | { readonly type: 'request'; readonly call: CallId; readonly server: NodeId; readonly request: Request }
  | { readonly type: 'invalidate'; readonly call: CallId; readonly scope: KeyScope }
  | { readonly type: 'served'; readonly job: number; readonly reply: Reply }
  | { readonly type: 'serve-failed'; readonly job: number; readonly error: unknown }
  /** The node is about to stop, and will be given no further input. */
  | { readonly type: 'close' };

/** Asks the local server. Answer with `served` or `serve-failed`. */
export interface ServeOutput<Request> {
  readonly type: 'serve';
  readonly job: number;
  readonly request: Request;
  /** The call that it is for, if that was made on this node. */
  readonly call?: CallId;
}

export type ActiveNodeInput<Request, Reply> =
  LinkInput<ActiveNodeMessage> | CancelInput | ActiveNodeCommand<Request, Reply>;
export type ActiveNodeOutput<Request> = LinkOutput<ActiveNodeMessage> | CallOutput | ServeOutput<Request>;

/** One step of the machine: its time, and where its outputs go. */
export interface Turn<Request = never> {
  readonly now: number;
  readonly out: { push(output: ActiveNodeOutput<Request>): unknown };
}
