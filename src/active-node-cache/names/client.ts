import type { NodeId } from '../../core/adapters.js';
import { checkFunction, checkOptions } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { checkNodeId } from '../../core/settings.js';
import { checkNameRequest, type NameReply, type NameRequest, unexpectedReply } from './messages.js';

const MAX_REFERRALS = 32;

export interface NameClientOptions {
  /** The server that holds the top of the tree. */
  root: NodeId;
  /** Carries a request to a server, as the `request` method of an active node does. */
  send: (server: NodeId, request: NameRequest) => Promise<NameReply>;
}

export interface NameClient {
  /** The resource that `name` stands for, or undefined if there is none. */
  lookup(name: string): Promise<string | undefined>;
  /** Rejects with CONFLICT if `name` is taken. */
  addName(name: string, resource: string): Promise<void>;
  /** Hands all names below `name` to `server`. Rejects with CONFLICT if `name` is taken. */
  addLink(name: string, server: NodeId): Promise<void>;
  /** Removes a name or a link. Rejects with NOT_FOUND if there is neither. */
  deleteName(name: string): Promise<void>;
}

/** A client of the name service. It starts each call at the root and follows links. */
export function createNameClient(options: NameClientOptions): NameClient {
  checkOptions('createNameClient', options, ['root', 'send']);
  const root = checkNodeId('root', options.root);
  const send = checkFunction('send', options.send);

  async function ask(request: NameRequest): Promise<string | undefined> {
    checkNameRequest(request);
    let at = { server: root, name: request.name };
    for (let referrals = 0; referrals <= MAX_REFERRALS; referrals++) {
      const reply = await send(at.server, { ...request, name: at.name });
      if (reply?.type === 'OK') return reply.resource;
      if (reply?.type === 'NOTFOUND' && request.type === 'LOOKUP') return undefined;
      if (reply?.type === 'ERROR') {
        const context = `${show(at.server)} refused ${request.type} ${show(request.name)}`;
        throw new CoveyError(reply.code, `${context}: ${reply.reason}`);
      }
      if (reply?.type !== 'LINK') throw unexpectedReply(at.server, request);
      at = reply;
    }
    throw new CoveyError(
      'UNAVAILABLE',
      `${show(request.name)} leads through more than ${MAX_REFERRALS} links, the last to ${show(at.server)}. ` +
        'They probably form a loop: delete one of them.',
    );
  }

  async function change(request: NameRequest): Promise<void> {
    await ask(request);
  }

  return {
    lookup: (name) => ask({ type: 'LOOKUP', name }),
    addName: (name, resource) => change({ type: 'ADDNAME', name, resource }),
    addLink: (name, server) => change({ type: 'ADDLINK', name, server }),
    deleteName: (name) => change({ type: 'DELNAME', name }),
  };
}
