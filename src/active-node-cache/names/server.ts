import type { NodeId } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import { checkNameRequest, type NameReply, type NameRequest } from './messages.js';

const MAX_NAMES = 1_000_000;

type Binding = { readonly resource: string } | { readonly server: NodeId };

/** One part of the tree of names, held in memory. Pass it to `createActiveNode` as `serve`, or call it directly. */
export function createNameServer(): (request: NameRequest) => NameReply {
  const bindings = new Map<string, Binding>();

  /** The LINK reply for a name below a link. The link nearest the root wins, and hides this server's own names below it. */
  function referral(name: string): NameReply | undefined {
    if (name === '/') return undefined;
    for (let end = 0; end >= 0; end = name.indexOf('/', end + 1)) {
      const binding = bindings.get(name.slice(0, end) || '/');
      if (binding && 'server' in binding) return { type: 'LINK', server: binding.server, name: name.slice(end) };
    }
    return undefined;
  }

  function lookUp(name: string): NameReply {
    const binding = bindings.get(name);
    return binding && 'resource' in binding ? { type: 'OK', resource: binding.resource } : { type: 'NOTFOUND' };
  }

  function add(name: string, binding: Binding): NameReply {
    if (bindings.has(name)) return refusal('CONFLICT', `${show(name)} exists already. Delete it first.`);
    if (bindings.size >= MAX_NAMES) {
      return refusal('TOO_LARGE', `this server holds ${MAX_NAMES} names, which is its limit. Link to another.`);
    }
    bindings.set(name, binding);
    return { type: 'OK' };
  }

  function act(request: NameRequest): NameReply {
    const { name } = request;
    if (request.type === 'LOOKUP') return lookUp(name);
    if (request.type === 'ADDNAME') return add(name, { resource: request.resource });
    if (request.type === 'ADDLINK') return add(name, { server: request.server });
    return bindings.delete(name) ? { type: 'OK' } : refusal('NOT_FOUND', `${show(name)} does not exist.`);
  }

  return (request) => {
    try {
      checkNameRequest(request);
    } catch (error) {
      if (!(error instanceof CoveyError)) throw error;
      return refusal(error.code, error.message.replace(`${error.code}: `, ''));
    }
    return referral(request.name) ?? act(request);
  };
}

function refusal(code: CoveyError['code'], reason: string): NameReply {
  return { type: 'ERROR', code, reason };
}
