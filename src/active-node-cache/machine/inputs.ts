import type { CallId, CancelInput, LinkInput } from '../../core/inputs.js';
import type { NodeId } from '../../core/peer.js';
import type { ActiveNodeMessage } from '../messages.js';
import type { KeyScope } from './path-protocol.js';

/** What the application and its server tell the machine. */
export type ActiveNodeCommand<Request, Reply> =
  /** Asks the server at the node `server`. A cache on the way may answer in its place. */
  | { readonly type: 'request'; readonly call: CallId; readonly server: NodeId; readonly request: Request }
  /** This node's own server has changed without a request. Drops every copy that `scope` covers. */
  | { readonly type: 'invalidate'; readonly call: CallId; readonly scope: KeyScope }
  /** The server's reply to the `serve` output with this `job`. */
  | { readonly type: 'served'; readonly job: number; readonly reply: Reply }
  /** The server threw on the `serve` output with this `job`. If that was an update, it may still take effect. */
  | { readonly type: 'serve-failed'; readonly job: number; readonly error: unknown }
  /** The node is about to stop, and will be given no further input. */
  | { readonly type: 'close' };

/** Everything that an `ActiveNodeCache` takes. */
export type ActiveNodeInput<Request, Reply> =
  LinkInput<ActiveNodeMessage> | CancelInput | ActiveNodeCommand<Request, Reply>;
