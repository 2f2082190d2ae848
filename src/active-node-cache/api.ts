import type { EventEmitter } from 'eventemitter3';
import type { Abortable, NodeId, NodeOptions, Service } from '../core/adapters.js';
import type { NodeEvents } from '../runtime/node-events.js';
import type { ActiveNodeStats } from './machine/machine.js';
import type { KeyScope, PathProtocol } from './machine/path-protocol.js';
import type { Tuning } from './machine/tuning.js';

export interface ActiveNodeOptions<Request, Reply> extends NodeOptions {
  /** What requests read and change. Use the same one on all nodes. */
  protocol: PathProtocol<Request, Reply>;
  /** Which neighbour leads to `server`. It is asked for each request, so routes may change. Default: go directly. */
  nextHop?: (server: NodeId) => NodeId;
  /** The server on this node. It is given the requests for this node's id that no cache answered. */
  serve?: (request: Request) => Reply | Promise<Reply>;
  /** How far replies spread. Default 'adaptive'. With `spread: 0` the node only relays. */
  tuning?: Tuning;
  /**
   * 'strict', the default, removes every copy before the server gets an update. 'eventual' does so afterwards and does
   * not wait. The setting of a server's node holds for all copies of that server's replies.
   * Strict updates also wait until the server's node is `leaseMs` old, in case it has restarted and forgotten copies.
   */
  freshness?: 'strict' | 'eventual';
  /** How long the keys of an update with an unknown outcome stay uncached. Default: `timeoutMs`. */
  doubtMs?: number;
  /** Default 10,000. Also bounds the statistics of adaptive tuning. */
  maxEntries?: number;
  /** Default 64 MiB. */
  maxBytes?: number;
}

export interface ActiveNode<Request, Reply> extends Service, EventEmitter<NodeEvents> {
  /** Resolves to the reply of the server at the node `server`, or to a copy of it from a node on the way. */
  request(server: NodeId, request: Request, options?: Abortable): Promise<Reply>;
  /** Drops all copies of a key or subtree of this node's own server. Call it after changing the server without a request. */
  invalidate(key: KeyScope, options?: Abortable): Promise<void>;
  stats(): ActiveNodeStats;
}
