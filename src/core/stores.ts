import { checkMethods } from './arguments.js';
import { collectBytes } from './bytes.js';
import type { ByteRange, Store } from './storage.js';

export function checkStore(store: Store): Store {
  return checkMethods('store', store, ['read', 'write', 'delete', 'list']);
}

/**
 * The prefix of a node's keys, so that nodes can share a store. It omits the node's id, which may change with its
 * address.
 */
export function keyPrefix(kind: 'file-client' | 'site-server' | 'edge' | 'directory', name: string): string {
  return `${kind}/${JSON.stringify(name)}/`;
}

/** The keys that start with `prefix`, sorted. */
export async function keysOf(store: Store, prefix: string): Promise<string[]> {
  const keys: string[] = [];
  for await (const { key } of store.list(prefix)) keys.push(key);
  return keys.sort();
}

/** A blob, or a range of it, that is known to fit in memory. Undefined if there is no such blob. */
export async function readBytes(store: Store, key: string, range?: ByteRange): Promise<Uint8Array | undefined> {
  const blob = await store.read(key, range);
  return blob && collectBytes(blob.body);
}
