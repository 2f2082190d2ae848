import type { Session } from './sessions.js';

/** A key's holders, the master first. It never changes, so many keys can share it. */
export type Holders = readonly Session[];

/** Longer lists, and any beyond this number, belong to one key each. */
const MAX_SHARED_LENGTH = 4;
const MAX_SHARED_LISTS = 4096;

interface Shared {
  readonly holders: Holders;
  /** The lists that have one more session at the end. */
  readonly longer: Map<Session, Shared>;
}

/** Makes the lists of holders. A million keys have few different ones, and sharing them saves two objects for each key. */
export class HolderLists {
  readonly #empty: Shared = { holders: [], longer: new Map() };
  #count = 0;

  without(holders: Holders, removed: Session): Holders {
    return this.#make(undefined, holders, removed, undefined);
  }

  /** The master moves to the front, if it is listed already. */
  withMaster(holders: Holders, master: Session): Holders {
    return this.#make(master, holders, master, undefined);
  }

  withLast(holders: Holders, last: Session): Holders {
    return this.#make(undefined, holders, undefined, last);
  }

  /** Starts afresh, so that the lists of sessions that are gone do not use up the limit. */
  clear(): void {
    this.#empty.longer.clear();
    this.#count = 0;
  }

  /** `first`, then `holders` without `removed`, then `last`. It allocates nothing if that list is shared already. */
  #make(
    first: Session | undefined,
    holders: Holders,
    removed: Session | undefined,
    last: Session | undefined,
  ): Holders {
    let shared = this.#extend(this.#empty, first);
    for (const session of holders) if (session !== removed) shared = this.#extend(shared, session);
    shared = this.#extend(shared, last);
    if (shared) return shared.holders;
    const kept = holders.filter((each) => each !== removed);
    // `concat` leaves no room to grow in the array, which `filter` does.
    return (first ? [first] : []).concat(kept, last ?? []);
  }

  #extend(shared: Shared | undefined, session: Session | undefined): Shared | undefined {
    if (!shared || !session) return shared;
    let longer = shared.longer.get(session);
    if (!longer && shared.holders.length < MAX_SHARED_LENGTH && this.#count < MAX_SHARED_LISTS) {
      longer = { holders: [...shared.holders, session], longer: new Map() };
      shared.longer.set(session, longer);
      this.#count++;
    }
    return longer;
  }
}
