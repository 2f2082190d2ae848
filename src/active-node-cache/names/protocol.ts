import { isPath } from '../../core/paths.js';
import type { PathProtocol } from '../machine/path-protocol.js';
import type { NameReply, NameRequest } from './messages.js';

/** Lets active nodes cache the name service. Malformed requests pass through, for the server to refuse. */
export const nameProtocol: PathProtocol<NameRequest, NameReply> = {
  reads: (request) => (request?.type === 'LOOKUP' && isPath(request.name) ? request.name : undefined),
  changes(request) {
    if (!isPath(request?.name)) return [];
    if (request.type === 'ADDNAME') return [request.name];
    // A link changes the answer for every name below it, and a DELNAME does not say whether it removes a name or a link.
    return request.type === 'ADDLINK' || request.type === 'DELNAME' ? [{ subtree: request.name }] : [];
  },
  lifetimeMs: (reply) => (['OK', 'LINK', 'NOTFOUND'].includes(reply?.type) ? Number.POSITIVE_INFINITY : 0),
  outcome(reply) {
    if (reply?.type === 'OK') return 'applied';
    return reply?.type === 'LINK' || reply?.type === 'ERROR' ? 'refused' : 'unknown';
  },
};
