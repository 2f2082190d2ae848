import type { Context } from '../fleet/context.js';
import type { Ring } from '../fleet/ring.js';
import { HashTable } from './hash-table.js';
import { HolderLists, type Holders } from './holder-lists.js';
import type { Session } from './sessions.js';

/** A pass over the directory that removes sessions that are gone, and keys that have moved to another owner. */
interface Cleaning {
  rest: Iterator<string>;
  /** The views that this node has had since the pass began, without the present one. */
  readonly rings: Ring[];
  /** For each key that was listed during the pass: how many of `rings` were over by then, and so do not count for it. */
  readonly listedAfter: Map<string, number>;
}

const NOBODY: Holders = [];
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
  readonly #lists = new HolderLists();
  #holdings: HashTable<Holders>;
  #cleaning: Cleaning | undefined;

  constructor(context: Context) {
    this.#context = context;
    this.#holdings = new HashTable(context.config.seed);
    this.#cleanSlice = context.inSlices(() => this.#cleanSome(context.config.slices.entries));
  }

  /** The master comes first. */
  holders(key: string): Holders {
    if (this.#cleaning) this.#clean(key, this.#cleaning);
    return this.#holdings.get(key) ?? NOBODY;
  }

  /** Whether any session, other than `except`, has a token. */
  isHeld(key: string, except?: Session): boolean {
    const holders = this.holders(key);
    return holders.length > 1 || (holders.length === 1 && holders[0] !== except);
  }

  writer(key: string): Session | undefined {
    return writerOf(this.holders(key));
  }

  /** Lists a reader, or turns the writer into one. Returns whether it is the master. */
  addReader(key: string, session: Session, asMaster = false): boolean {
    let holders = this.holders(key);
    const listed = holders.includes(session);
    if (!listed) session.tokens++;
    if (holders.length === (listed ? 1 : 0)) holders = session.asReader;
    else if (asMaster) holders = this.#lists.withMaster(holders, session);
    else if (!listed) holders = this.#lists.withLast(holders, session);
    this.#list(key, holders);
    return holders[0] === session;
  }

  /** Everyone else must have been removed. */
  setWriter(key: string, session: Session): void {
    if (this.holders(key).length === 0) session.tokens++;
    this.#list(key, session.asWriter);
  }

  /** Returns what the session was, if it was listed. */
  remove(key: string, session: Session): 'master' | 'other' | undefined {
    const holders = this.holders(key);
    const index = holders.indexOf(session);
    if (index < 0) return undefined;
    session.tokens--;
    this.#list(key, holders.length > 1 ? this.#lists.without(holders, session) : NOBODY);
    return index === 0 ? 'master' : 'other';
  }

  /** Tells the key's first holder that its copy is the master. */
  promote(key: string, uses: number): void {
    const [successor] = this.holders(key);
    if (successor?.state === 'live') this.#context.tell(successor.peer, { type: 'promote', key, uses });
  }

  /** Some session is gone, and its tokens with it. */
  onGone(): void {
    this.#lists.clear();
    this.#startCleaning();
    this.#cleanSlice();
  }

  /** `previous` is undefined where the two views are unrelated, so that every key counts as moved. */
  onViewChange(previous: Ring | undefined, sessions: readonly Session[]): void {
    if (!previous) {
      this.#holdings = new HashTable(this.#context.config.seed);
      this.#lists.clear();
      this.#cleaning = undefined;
      for (const session of sessions) session.tokens = 0;
    } else if (this.#startCleaning().rings.push(previous) > MAX_REMEMBERED_RINGS) this.#cleanSome(Infinity);
    else this.#cleanSlice();
  }

  /** What is listed, without cleaning it, and so without changing anything. */
  peek(key: string): { holders: Holders; exclusive: boolean } {
    const holders = this.#holdings.get(key) ?? NOBODY;
    return { holders, exclusive: writerOf(holders) !== undefined };
  }

  /** Every key, or undefined while some may still need cleaning. */
  cleanKeys(): Iterable<string> | undefined {
    return this.#cleaning ? undefined : this.#holdings.keys();
  }

  #list(key: string, holders: Holders): void {
    if (holders.length === 0) this.#holdings.delete(key);
    else {
      this.#holdings.set(key, holders);
      if (this.#cleaning?.rings.length) this.#cleaning.listedAfter.set(key, this.#cleaning.rings.length);
    }
  }

  #startCleaning(): Cleaning {
    const rest = this.#holdings.keys();
    this.#cleaning ??= { rest, rings: [], listedAfter: new Map() };
    this.#cleaning.rest = rest;
    return this.#cleaning;
  }

  /** Returns whether any keys are left. */
  #cleanSome(count: number): boolean {
    for (let left = count; this.#cleaning && left > 0; left--) {
      const next = this.#cleaning.rest.next();
      if (next.done) this.#cleaning = undefined;
      else this.#clean(next.value, this.#cleaning);
    }
    return this.#cleaning !== undefined;
  }

  #clean(key: string, { rings, listedAfter }: Cleaning): void {
    const holders = this.#holdings.get(key);
    if (!holders) return;
    // A key that moved away and back is forgotten too: the other owner may have granted a write in between.
    if (this.#context.ring.hasMovedSince(rings.slice(listedAfter.get(key)), key)) {
      for (const session of holders) session.tokens--;
      this.#holdings.delete(key);
    } else if (holders.some(isGone)) {
      const left = holders.filter(isGone).reduce((list: Holders, gone) => this.#lists.without(list, gone), holders);
      this.#list(key, left);
      if (isGone(holders[0] as Session)) this.promote(key, 0);
    }
  }
}

function isGone({ state }: Session): boolean {
  return state === 'gone';
}

function writerOf(holders: Holders): Session | undefined {
  return holders.length === 1 && holders === holders[0]?.asWriter ? holders[0] : undefined;
}
