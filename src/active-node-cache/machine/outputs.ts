import type { CallId } from '../../core/inputs.js';
import type { CallResult, LinkOutput } from '../../core/outputs.js';
import type { Step } from '../../core/step.js';
import type { ActiveNodeMessage } from '../messages.js';

/** Asks the local server. Answer with `served` or `serve-failed`, and the same `job`. */
export interface ServeOutput<Request> {
  readonly type: 'serve';
  readonly job: number;
  readonly request: Request;
  /** The call that the request is for, if that is one call and was made on this node. */
  readonly call?: CallId;
}

/** What each call of an `ActiveNodeCache` resolves to. */
export interface ActiveNodeResults<Reply> {
  /** The server's reply, or a copy of it. */
  request: Reply;
  invalidate: undefined;
}

/** Everything that an `ActiveNodeCache` gives. */
export type ActiveNodeOutput<Request, Reply = unknown> =
  LinkOutput<ActiveNodeMessage> | CallResult<ActiveNodeResults<Reply>> | ServeOutput<Request>;

/** As much of the step in progress as the parts need that only talk to neighbours. */
export interface LinkStep {
  readonly now: number;
  readonly out: { push(output: LinkOutput<ActiveNodeMessage>): unknown };
}

/** The step in progress. */
export type ActiveNodeStep<Request, Reply> = Step<ActiveNodeMessage, ServeOutput<Request>, ActiveNodeResults<Reply>>;
