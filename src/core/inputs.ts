import type { PeerId } from './peer.js';

/** Names one call of the application's, from its input to the output that settles it. */
export type CallId = number;

/** The caller has stopped waiting. Its call needs no answer. */
export interface CancelInput {
  readonly type: 'cancel';
  readonly call: CallId;
}

/**
 * What the link tells a machine.
 *
 * Between two resets, what one node receives from another is a prefix of what that one sent: in order and once each.
 * A peer that dies, restarts or stays unreachable always leads to a `peer-reset`, within four leases.
 */
export type LinkInput<Message> =
  | { readonly type: 'message'; readonly from: PeerId; readonly message: Message }
  /** A session began, and the peer has already seen the end of any earlier one. It precedes the session's messages. */
  | { readonly type: 'peer-up'; readonly peer: PeerId; readonly incarnation: number }
  /** Messages to and from the peer may have been lost. `closed`: the peer said that it has stopped for good. */
  | { readonly type: 'peer-reset'; readonly peer: PeerId; readonly closed?: boolean }
  /** The machine's `deadline` has come. */
  | { readonly type: 'tick' };
