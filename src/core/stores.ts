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

/** What a store holds under a prefix. */
export interface StoreSurvey {
  /** The keys of the blobs that were listed, sorted. */
  readonly keys: string[];
  /** One entry for each blob that the listing reported as damaged: its key, or undefined if that is lost. */
  readonly damaged: (string | undefined)[];
}

/** Not every store reports damage, so a key that is in neither list is no proof that its blob was deleted. */
export async function surveyOf(store: Store, prefix: string, signal?: AbortSignal): Promise<StoreSurvey> {
  const survey: StoreSurvey = { keys: [], damaged: [] };
  const listing = store.list(prefix, { signal, onDamaged: ({ key }) => void survey.damaged.push(key) });
  for await (const { key } of listing) survey.keys.push(key);
  survey.keys.sort();
  return survey;
}

const FULL_CODES: readonly unknown[] = ['ENOSPC', 'EDQUOT'];
/** How many errors deep a `cause` is followed. The chain may be a circle. */
const MAX_CAUSES = 4;

/** Whether a write failed for lack of space, by the error of the system or the browser, or one that it caused. */
export function isStoreFull(error: unknown): boolean {
  let each = error;
  for (let depth = 0; depth < MAX_CAUSES && typeof each === 'object' && each !== null; depth++) {
    if (FULL_CODES.includes(Reflect.get(each, 'code')) || Reflect.get(each, 'name') === 'QuotaExceededError')
      return true;
    each = Reflect.get(each, 'cause');
  }
  return false;
}

/** A blob, or a range of it, that is known to fit in memory. Undefined if there is no such blob. */
export async function readBytes(store: Store, key: string, range?: ByteRange): Promise<Uint8Array | undefined> {
  const blob = await store.read(key, range);
  return blob && collectBytes(blob.body);
}
