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

  /** `holders` without `removed`, and then with `first` in front and `last` behind. */
  changed(holders: Holders, removed: Session | undefined, first?: Session, last?: Session): Holders {
    let shared = this.#extend(this.#empty, first);
    for (const session of holders) if (session !== removed) shared = this.#extend(shared, session);
    shared = this.#extend(shared, last);
    // `concat` leaves no room to grow in the array, which `filter` does.
    return (
      shared?.holders ??
      (first ? [first] : []).concat(
        holders.filter((each) => each !== removed),
        last ?? [],
      )
    );
  }

  /** Starts afresh, so that the lists of sessions that are gone do not use up the limit. */
  clear(): void {
    this.#empty.longer.clear();
    this.#count = 0;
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
