// Which node may be given which copy.
//
// A node of protocol 1 cannot decode the extended types: typed arrays, RegExp, URL and `classes`. A copy that needs them
// therefore travels under a marked version. Such a node takes that for another `valueVersion`, and loads the key itself.
import type { Copy, Message } from '../messages.js';
import type { Peer } from './fleet/peer.js';
import { hasTags } from './memory/tag-index.js';

/** No copy has this version. Asking for it makes an owner of protocol 1, which ignores a read's tags, allow a new load. */
export const UNMATCHED_VERSION = '\uFDD1';

export function extendedVersion(version: string | undefined): string {
  return `\uFDD0${version ?? ''}`;
}

/** Whether the copy was stored under this `valueVersion`. */
export function isOfVersion(copy: Copy, version: string | undefined): boolean {
  return copy.version === version || copy.version === extendedVersion(version);
}

/** Whether the copy has the tags, the version and an encoding that the sender of `read` needs. */
export function isReadableBy(reader: Peer, read: Message<'read'>, copy: Copy): boolean {
  if (!hasTags(copy.tags, read.tags)) return false;
  return copy.version === read.version || (reader.protocol >= 2 && isOfVersion(copy, read.version));
}
