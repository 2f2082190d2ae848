import type { Context } from '../fleet/context.js';
import type { Ring } from '../fleet/ring.js';
import { KeyTable } from '../memory/key-table.js';
import { Session } from './sessions.js';

/** One reader, the writer, or several readers with the master first. The first two take no memory of their own. */
type Holding = Session | Session['asWriter'] | readonly Session[];

/** A pass over the directory that removes sessions that are gone, and keys that have moved to another owner. */
interface Cleaning {
  rest: Iterator<[string, Holding]>;
  /** The views that this node has had since the pass began, without the present one. */
  readonly rings: Ring[];
  /** For each key that was listed during the pass: how many of `rings` were over by then, and so do not count for it. */
  readonly listedAfter: Map<string, number>;
}

const NOBODY: readonly Session[] = [];
/** After this many changes of view during one pass, the pass is finished at once. */
const MAX_REMEMBERED_RINGS = 8;

/**
 * Who holds a token for each key that this node owns. It may list a holder that has nothing, which costs a message;
 * it never omits one that has something, which would cost freshness.
 *
 * A lost session or a change of view may concern any key. So it starts a pass that cleans the keys a slice at a time, and
 * until that is over, each key is cleaned as it is looked up.
 */
export class Directory {
  readonly #context: Context;
  readonly #cleanSlice: () => void;
  #holdings = new KeyTable<Holding>();
  #cleaning: Cleaning | undefined;

  constructor(context: Context) {
    this.#context = context;
    this.#cleanSlice = context.inSlices(() => this.#cleanSome(context.config.slices.entries));
  }

  /** The master comes first. */
  holders(key: string): readonly Session[] {
    return sessionsOf(this.#get(key));
  }

  /** Whether any session, other than `except`, has a token. */
  isHeld(key: string, except?: Session): boolean {
    const holding = this.#get(key);
    return holding !== undefined && holding !== except && holding !== except?.asWriter;
  }

  writer(key: string): Session | undefined {
    const holding = this.#get(key);
    return holding && 'writer' in holding ? holding.writer : undefined;
  }

  /** Lists a reader, or turns the writer into one. Returns whether it is the master. */
  addReader(key: string, session: Session, asMaster = false): boolean {
    const holding = this.#get(key);
    if (!holding) {
      session.tokens++;
      this.#list(key, session);
      return true;
    }
    let holders = sessionsOf(holding);
    if (!holders.includes(session)) {
      session.tokens++;
      holders = withSession(holders, session, asMaster);
    } else if (asMaster) holders = withSession(without(holders, holders.indexOf(session)), session, true);
    this.#set(key, holders);
    return holders[0] === session;
  }

  /** Everyone else must have been removed. */
  setWriter(key: string, session: Session): void {
    if (!this.#get(key)) session.tokens++;
    this.#list(key, session.asWriter);
  }

  /** Returns what the session was, if it was listed. `evicted` says that the key is unlikely to come back soon. */
  remove(key: string, session: Session, evicted: boolean): 'master' | 'other' | undefined {
    const holders = this.holders(key);
    const index = holders.indexOf(session);
    if (index < 0) return undefined;
    session.tokens--;
    if (holders.length > 1) this.#set(key, without(holders, index));
    else if (evicted) this.#holdings.delete(key);
    else this.#holdings.vacate(key);
    return index === 0 ? 'master' : 'other';
  }

  /** Tells the key's first holder that its copy is the master. */
  promote(key: string, uses: number): void {
    const [successor] = this.holders(key);
    if (successor?.state === 'live') this.#context.tell(successor.peer, { type: 'promote', key, uses });
  }

  /** Some session is gone, and its tokens with it. */
  onGone(): void {
    this.#startCleaning();
    this.#cleanSlice();
  }

  /** `previous` is undefined where the two views are unrelated, so that every key counts as moved. */
  onViewChange(previous: Ring | undefined, sessions: readonly Session[]): void {
    if (!previous) {
      this.#holdings = new KeyTable();
      this.#cleaning = undefined;
      for (const session of sessions) session.tokens = 0;
    } else if (this.#startCleaning().rings.push(previous) > MAX_REMEMBERED_RINGS) this.#cleanSome(Infinity);
    else this.#cleanSlice();
  }

  /** What is listed, without cleaning it, and so without changing anything. */
  peek(key: string): { holders: readonly Session[]; exclusive: boolean } {
    const holding = this.#holdings.get(key);
    return { holders: sessionsOf(holding), exclusive: holding !== undefined && 'writer' in holding };
  }

  /** Every key, or undefined while some may still need cleaning. */
  cleanKeys(): Iterable<string> | undefined {
    return this.#cleaning ? undefined : Array.from(this.#holdings, ([key]) => key);
  }

  #get(key: string): Holding | undefined {
    if (this.#cleaning) this.#clean(key, this.#cleaning);
    return this.#holdings.get(key);
  }

  #set(key: string, holders: readonly Session[]): void {
    if (holders[0]) this.#list(key, holders.length === 1 ? holders[0] : holders);
    else this.#holdings.delete(key);
  }

  #list(key: string, holding: Holding): void {
    this.#holdings.set(key, holding);
    if (this.#cleaning?.rings.length) this.#cleaning.listedAfter.set(key, this.#cleaning.rings.length);
  }

  #startCleaning(): Cleaning {
    const rest = this.#holdings[Symbol.iterator]();
    this.#cleaning ??= { rest, rings: [], listedAfter: new Map() };
    this.#cleaning.rest = rest;
    return this.#cleaning;
  }

  /** Returns whether any keys are left. */
  #cleanSome(count: number): boolean {
    for (let left = count; this.#cleaning && left > 0; left--) {
      const next = this.#cleaning.rest.next();
      if (next.done) this.#cleaning = undefined;
      else this.#clean(next.value[0], this.#cleaning);
    }
    return this.#cleaning !== undefined;
  }

  #clean(key: string, { rings, listedAfter }: Cleaning): void {
    const holders = sessionsOf(this.#holdings.get(key));
    if (holders.length === 0) return;
    // A key that moved away and back is forgotten too: the other owner may have granted a write in between.
    if (this.#context.ring.hasMovedSince(rings.slice(listedAfter.get(key)), key)) {
      for (const session of holders) session.tokens--;
      this.#holdings.delete(key);
    } else if (holders.some(isGone)) {
      this.#set(
        key,
        holders.filter((session) => !isGone(session)),
      );
      if (isGone(holders[0] as Session)) this.promote(key, 0);
    }
  }
}

// These two make arrays of exactly the size that is needed. `push` and `filter` leave room to grow, in millions of arrays.
function withSession(holders: readonly Session[], session: Session, first: boolean): Session[] {
  const all = new Array<Session>(holders.length + 1);
  for (let i = 0; i < holders.length; i++) all[first ? i + 1 : i] = holders[i] as Session;
  all[first ? 0 : holders.length] = session;
  return all;
}

function without(holders: readonly Session[], index: number): Session[] {
  const rest = new Array<Session>(holders.length - 1);
  for (let i = 0; i < rest.length; i++) rest[i] = holders[i < index ? i : i + 1] as Session;
  return rest;
}

function isGone({ state }: Session): boolean {
  return state === 'gone';
}

function sessionsOf(holding: Holding | undefined): readonly Session[] {
  if (!holding) return NOBODY;
  if (holding instanceof Session) return [holding];
  return 'writer' in holding ? [holding.writer] : holding;
}
