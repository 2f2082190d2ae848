import type { CallId } from './inputs.js';
import type { PeerId } from './peer.js';

/**
 * A message's place in the queue to its peer. An `urgent` message overtakes those that still wait to be sent, but never a
 * `barrier` or another urgent one. A link that keeps all messages in order may ignore it.
 */
export type Ordering = 'urgent' | 'barrier';

/** What a machine asks of the link. */
export type LinkOutput<Message> =
  | { readonly type: 'send'; readonly to: PeerId; readonly message: Message; readonly ordering?: Ordering }
  /** Ends the session. A `peer-reset` follows. */
  | { readonly type: 'reset-peer'; readonly peer: PeerId };

/** How any machine settles a call. Settling one that is over does nothing. `CallResult` also tells the value's type. */
export type CallOutput<Result = unknown> =
  | { readonly type: 'resolve'; readonly call: CallId; readonly value?: Result }
  | { readonly type: 'reject'; readonly call: CallId; readonly error: unknown };

/**
 * How one machine settles its calls. `Results` maps the `type` of each command to what that command resolves to, so a
 * test of `command` narrows `value`.
 */
export type CallResult<Results> =
  | {
      [Command in keyof Results]: {
        readonly type: 'resolve';
        readonly call: CallId;
        readonly command: Command;
        readonly value: Results[Command];
      };
    }[keyof Results]
  | { readonly type: 'reject'; readonly call: CallId; readonly error: unknown };
