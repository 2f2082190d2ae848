import type { Message } from '../../messages.js';
import { isReadableBy } from '../copy-versions.js';
import type { Peer } from '../fleet/peer.js';
import type { LocalOwner } from '../fleet/roles.js';
import type { OwnerParts } from './key-queue.js';
import type { Session } from './sessions.js';

/**
 * What a `KeyQueue` does with a request that finds nothing before it and waits for nobody, done without making the queue.
 *
 * Each method returns false, having granted nothing, unless that is the case. The request then goes to a queue.
 */
export class OwnerShortPath implements LocalOwner {
  readonly #parts: OwnerParts;
  readonly #isFree: (key: string) => boolean;

  /** `isFree` says whether this node may act on a key now, and has no queue for it. */
  constructor(parts: OwnerParts, isFree: (key: string) => boolean) {
    this.#parts = parts;
    this.#isFree = isFree;
  }

  /** `KeyQueue.#read`, where the owner has the value itself, or no node has it. */
  read(from: Peer, message: Message<'read'>): boolean {
    const { context, directory, sessions, grants, localHolder } = this.#parts;
    const { key } = message;
    if (!this.#isFree(key)) return false;
    const remote = from !== context.self;
    const hasOwnCopy = remote && directory.holders(key).includes(sessions.of(context.self));
    const copy = hasOwnCopy ? localHolder.supply(key, message.version) : undefined;
    if (copy && !isReadableBy(from, message, copy)) return false;
    if (copy) grants.read(sessions.of(from), message, copy);
    else if (!message.canLoad || directory.isHeld(key) || (remote && context.policy.ownerKeepsCopy)) return false;
    else grants.load(sessions.of(from), message, undefined);
    return true;
  }

  /** `KeyQueue.#write`, where there is no other token to revoke. */
  write(from: Peer, message: Message<'write-request'>): boolean {
    const session = this.#parts.sessions.of(from);
    if (!this.#mayWrite(message.key, session)) return false;
    this.#parts.grants.write(session, message, undefined);
    return true;
  }

  grantOwnWrite(key: string): number | undefined {
    const { context, sessions, grants } = this.#parts;
    const session = sessions.of(context.self);
    return !context.hasMessageToSelf && this.#mayWrite(key, session) ? grants.listWriter(session, key) : undefined;
  }

  #mayWrite(key: string, writer: Session): boolean {
    const { directory, watchers, refreshers } = this.#parts;
    if (!this.#isFree(key) || directory.isHeld(key, writer)) return false;
    // A watcher must be told of the write, and a refresher loses its right.
    return (watchers.size === 0 || !watchers.has(key)) && (refreshers.size === 0 || !refreshers.has(key));
  }
}
