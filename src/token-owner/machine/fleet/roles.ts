// A node is owner and holder at once. The two roles talk by messages, as they would between two nodes. These are the few
// exchanges that they may have by a direct call instead, when nobody else is busy with the key.
//
// A call that lists a token must not overtake a message of this node to itself. Looking a key up may remove its purged entry
// and queue `dropped`; if the call then listed a new token, that message would strike it off, and no write would revoke it.
import type { Copy } from '../../messages.js';

/** The holder, as the owner on the same node sees it. */
export interface LocalHolder {
  /** A `fetch` and its answer. Undefined unless the holder has an unexpired copy of that version, and is not using the key. */
  supply(key: string, version: string | undefined): Copy | undefined;
  /** A `forward` and its answer: whether the holder kept the copy. */
  adopt(key: string, copy: Copy, master: boolean): boolean;
}

/** The owner, as the holder on the same node sees it. */
export interface LocalOwner {
  /** A `write-request` and its answer: the fence epoch. Undefined if the write would have to wait for anything. */
  grantOwnWrite(key: string): number | undefined;
}
