import type { Message } from '../../messages.js';

export type Barrier = Pick<Message<'barrier'>, 'ticket' | 'askedAt'>;

/** What a node knows of one node's change feed, in their present session. Tickets only grow, so each stands for all before it. */
export class PeerFeed {
  /** Nodes of one group have the same feed and `valueVersion`. Undefined for a node with no feed. */
  group: string | undefined;
  /** The peer's role, once it has said, and the role that this node last told it. */
  role: Message<'feed-role'>['role'] | undefined;
  toldRole: Message<'feed-role'>['role'] | undefined;
  /** The last ticket for which this node asked the peer for a barrier, and the last that passed. */
  asked = 0;
  passed = 0;
  /** The last ticket for which this node began a round trip to the peer, and the last that came back. */
  pinged = 0;
  answered = 0;
  /** The peer's latest request to this node, until it is answered, and the request that the barrier under way covers. */
  wanted: Barrier | undefined;
  covered: Barrier | undefined;
}
