/** Names one node. At most one live process may use an id at a time. */
export type NodeId = string;

/** Every kind of node. */
export type NodeKind =
  | 'cache'
  | 'site-server'
  | 'file-client'
  | 'active-node'
  | 'edge'
  | 'directory-server'
  | 'offline-cache'
  | 'session-server';

/** A frame names a kind by its position here, so add new ones only at the end. */
export const NODE_KINDS: readonly NodeKind[] = [
  'cache',
  'site-server',
  'file-client',
  'active-node',
  'edge',
  'directory-server',
  'offline-cache',
  'session-server',
];

/**
 * How a machine names another node. For a node of its own kind this is the node's id. Nodes of different kinds may
 * share an id, so for another kind it is what `peerOf` makes of both.
 */
export type PeerId = string;

/** Ids may not contain it. */
export const KIND_SEPARATOR = '\0';

/** How a machine names the node `id` when that node is of another kind than its own. */
export function peerOf(kind: NodeKind, id: NodeId): PeerId {
  return `${kind}${KIND_SEPARATOR}${id}`;
}

export function nodeOf(peer: PeerId): NodeId {
  return peer.slice(peer.indexOf(KIND_SEPARATOR) + 1);
}

/** Undefined for a peer of one's own kind. */
export function kindOf(peer: PeerId): NodeKind | undefined {
  const end = peer.indexOf(KIND_SEPARATOR);
  return end < 0 ? undefined : (peer.slice(0, end) as NodeKind);
}
