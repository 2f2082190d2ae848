import { Session } from './sessions.js';

/** One reader, the writer, or several readers with the master first. The first two take no memory of their own. */
type Holding = Session | Session['asWriter'] | readonly Session[];

const NOBODY: readonly Session[] = [];

/**
 * Who holds a token for each key that this node owns. It may list a holder that has nothing, which costs a message;
 * it never omits one that has something, which would cost freshness.
 */
export class Directory {
  readonly #holdings = new Map<string, Holding>();

  /** The master comes first. */
  holders(key: string): readonly Session[] {
    const holding = this.#holdings.get(key);
    if (!holding) return NOBODY;
    if (holding instanceof Session) return [holding];
    return 'writer' in holding ? [holding.writer] : holding;
  }

  writer(key: string): Session | undefined {
    const holding = this.#holdings.get(key);
    return holding && 'writer' in holding ? holding.writer : undefined;
  }

  /** Lists a reader, or turns the writer into one. Returns whether it is the master. */
  addReader(key: string, session: Session, asMaster = false): boolean {
    let holders = this.holders(key);
    if (!holders.includes(session)) {
      session.tokens++;
      holders = asMaster ? [session].concat(holders) : holders.concat(session);
    }
    this.#set(key, holders);
    return holders[0] === session;
  }

  /** Everyone else must have been removed. */
  setWriter(key: string, session: Session): void {
    if (!this.#holdings.has(key)) session.tokens++;
    this.#holdings.set(key, session.asWriter);
  }

  /** Returns what the session was, if it was listed. */
  remove(key: string, session: Session): 'master' | 'other' | undefined {
    const holders = this.holders(key);
    const index = holders.indexOf(session);
    if (index < 0) return undefined;
    session.tokens--;
    this.#set(key, holders.length === 1 ? NOBODY : holders.slice(0, index).concat(holders.slice(index + 1)));
    return index === 0 ? 'master' : 'other';
  }

  keys(): Iterable<string> {
    return this.#holdings.keys();
  }

  forget(key: string): void {
    for (const session of this.holders(key)) session.tokens--;
    this.#holdings.delete(key);
  }

  #set(key: string, holders: readonly Session[]): void {
    if (holders[0]) this.#holdings.set(key, holders.length === 1 ? holders[0] : holders);
    else this.#holdings.delete(key);
  }
}
