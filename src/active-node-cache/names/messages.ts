import type { NodeId } from '../../core/adapters.js';
import { checkText, invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { checkPath } from '../../core/paths.js';
import { checkNodeId } from '../../core/settings.js';

const MAX_RESOURCE_LENGTH = 65_536;

/** A name is a path such as "/printers/hall", within the part of the tree that one server holds. */
export type NameRequest =
  | { readonly type: 'LOOKUP'; readonly name: string }
  | { readonly type: 'ADDNAME'; readonly name: string; readonly resource: string }
  | { readonly type: 'ADDLINK'; readonly name: string; readonly server: NodeId }
  | { readonly type: 'DELNAME'; readonly name: string };

export type NameReply =
  /** Has the `resource` after a LOOKUP. */
  | { readonly type: 'OK'; readonly resource?: string }
  /** The name lies beyond a link: ask `server` for `name`. */
  | { readonly type: 'LINK'; readonly server: NodeId; readonly name: string }
  | { readonly type: 'NOTFOUND' }
  | { readonly type: 'ERROR'; readonly code: CoveyError['code']; readonly reason: string };

/** Throws a CoveyError that says what is wrong with a request. */
export function checkNameRequest(request: NameRequest): void {
  if (!['LOOKUP', 'ADDNAME', 'ADDLINK', 'DELNAME'].includes(request?.type)) {
    throw invalid('the type of a name request', 'LOOKUP, ADDNAME, ADDLINK or DELNAME', request?.type);
  }
  checkPath(request.name, 'name');
  if (request.type === 'ADDLINK') checkNodeId('server', request.server);
  if (request.type !== 'ADDNAME' || request.resource === '') return;
  checkText('resource', request.resource, MAX_RESOURCE_LENGTH);
}

export function unexpectedReply(server: NodeId, request: NameRequest): CoveyError {
  return new CoveyError('CORRUPT', `${show(server)} did not answer ${request.type} as a name server does.`);
}
