import type { NodeId } from '../../core/adapters.js';
import type { Entry, Reusable } from './entry.js';
import type { Turn } from './inputs.js';
import { indexBytes, PathIndex } from './path-index.js';
import type { KeyScope } from './path-protocol.js';
import { Recalls } from './recalls.js';
import type { Route } from './route.js';

const ENTRY_BYTES = 400;
const NOTHING = new Uint8Array(0);

/** The entries of one route. */
interface RouteEntries {
  readonly live: Map<string, Entry>;
  /** Also has the entries that are being recalled, so that an update finds them and waits. */
  readonly index: PathIndex<Entry>;
  readonly lent: Map<NodeId, Set<Entry>>;
  size: number;
}

/**
 * The replies that a node keeps, and where each has spread. A copy below always has an entry here, live or being
 * recalled, so the entries of a key form a tree that an invalidation can walk from the server's node.
 */
export class Copies {
  readonly recalls: Recalls;
  readonly #byRoute = new Map<Route, RouteEntries>();
  /** Least recently used first. */
  readonly #live = new Set<Entry>();
  readonly #limits: { readonly maxEntries: number; readonly maxBytes: number };
  #bytes = 0;

  constructor(limits: { readonly maxEntries: number; readonly maxBytes: number }, nextId: () => number) {
    this.#limits = limits;
    this.recalls = new Recalls(nextId, (entry) => this.#forget(entry));
  }

  get size(): number {
    return this.#live.size;
  }

  get bytes(): number {
    return this.#bytes;
  }

  isEmpty(route: Route): boolean {
    return !this.#byRoute.has(route);
  }

  /** The entry that may answer for `key` now. Counts as a use. */
  fresh(turn: Turn, route: Route, key: string): Entry | undefined {
    const entry = this.#byRoute.get(route)?.live.get(key);
    if (!entry || turn.now >= route.freshUntil) return undefined;
    if (turn.now >= entry.bornAt + entry.lifetimeMs) {
      this.#drop(turn, route, [entry]);
      return undefined;
    }
    this.#live.delete(entry);
    this.#live.add(entry);
    return entry;
  }

  /** Keeps a reply, if there is room, under its key and the other `paths` that it depends on. */
  keep(turn: Turn, route: Route, key: string, reply: Reusable, paths: readonly string[]): Entry | undefined {
    const former = this.#byRoute.get(route)?.live.get(key);
    if (former?.stamp === reply.stamp) return former;
    if (former) this.#drop(turn, route, [former]);
    const { maxEntries, maxBytes } = this.#limits;
    const bytes = paths.reduce((sum, path) => sum + indexBytes(path), ENTRY_BYTES + reply.body.length);
    if (bytes > maxBytes || this.recalls.size >= maxEntries) return undefined;
    for (const oldest of this.#live) {
      if (this.#live.size < maxEntries && this.#bytes + bytes <= maxBytes) break;
      this.#drop(turn, oldest.route, [oldest]);
    }
    // The body is a view of a frame, all of which it would keep alive.
    const body = new Uint8Array(reply.body);
    const strandedUntil = Number.NEGATIVE_INFINITY;
    const entry: Entry = { ...reply, body, route, key, paths, bytes, hits: 0, holders: new Set(), strandedUntil };
    const table = this.#entriesOf(route);
    table.live.set(key, entry);
    table.size++;
    for (const path of paths) table.index.add(path, entry);
    this.#live.add(entry);
    this.#bytes += bytes;
    return entry;
  }

  lend(entry: Entry, peer: NodeId): void {
    const { lent } = this.#entriesOf(entry.route);
    lent.set(peer, (lent.get(peer) ?? new Set<Entry>()).add(entry));
    entry.holders.add(peer);
  }

  /**
   * The session with a holder is over, but its lease runs on. Even a holder that has seen the reset, or said goodbye,
   * cannot speak for the nodes below it.
   */
  strand(route: Route, peer: NodeId): void {
    const lent = this.#byRoute.get(route)?.lent;
    for (const entry of lent?.get(peer) ?? []) {
      entry.holders.delete(peer);
      entry.strandedUntil = Math.max(entry.strandedUntil, route.grantedUntil(peer));
    }
    lent?.delete(peer);
  }

  /** Drops what the scopes cover, here and below. Returns the entries that may still be in use below. */
  invalidate(turn: Turn, route: Route, scopes: readonly KeyScope[]): Entry[] {
    const covered = [...(this.#byRoute.get(route)?.index.within(scopes) ?? [])];
    const live = covered.filter((entry) => this.#live.has(entry));
    this.#drop(turn, route, live);
    return covered.filter((entry) => this.recalls.has(entry));
  }

  clear(turn: Turn, route: Route): void {
    this.invalidate(turn, route, [{ subtree: '/' }]);
  }

  #drop(turn: Turn, route: Route, entries: readonly Entry[]): void {
    for (const entry of entries) {
      const { live, lent } = this.#entriesOf(route);
      live.delete(entry.key);
      for (const peer of entry.holders) lent.get(peer)?.delete(entry);
      this.#live.delete(entry);
      this.#bytes -= entry.bytes;
      entry.body = NOTHING;
    }
    this.recalls.start(turn, route, entries);
  }

  #forget(entry: Entry): void {
    const table = this.#entriesOf(entry.route);
    for (const path of entry.paths) table.index.delete(path, entry);
    if (--table.size === 0) this.#byRoute.delete(entry.route);
  }

  #entriesOf(route: Route): RouteEntries {
    const table = this.#byRoute.get(route) ?? { live: new Map(), index: new PathIndex(), lent: new Map(), size: 0 };
    this.#byRoute.set(route, table);
    return table;
  }
}
