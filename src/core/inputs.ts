import type { PeerId } from './peer.js';

/**
 * What the link tells a machine.
 *
 * Between two resets, what one node receives from another is a prefix of what that one sent: in order and once each.
 * A peer that dies, restarts or stays out of reach always leads to a `peer-reset`, within four leases.
 */
export type LinkInput<Message> =
  | { readonly type: 'message'; readonly from: PeerId; readonly message: Message }
  /** A session began, and the peer has already seen the end of any earlier one. It precedes the session's messages. */
  | { readonly type: 'peer-up'; readonly peer: PeerId; readonly incarnation: number }
  /** Messages to and from the peer may have been lost. `closed`: the peer said that it has stopped for good. */
  | { readonly type: 'peer-reset'; readonly peer: PeerId; readonly closed?: boolean }
  | { readonly type: 'tick' };

/** An `urgent` message overtakes those that still wait to be sent, but never a `barrier` or another urgent one. */
export type Ordering = 'urgent' | 'barrier';

/** What a machine asks of the link. */
export type LinkOutput<Message> =
  | { readonly type: 'send'; readonly to: PeerId; readonly message: Message; readonly ordering?: Ordering }
  /** Ends the session. A `peer-reset` follows. */
  | { readonly type: 'reset-peer'; readonly peer: PeerId };
