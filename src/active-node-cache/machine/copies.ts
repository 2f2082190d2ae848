import type { NodeId } from '../../core/adapters.js';
import type { InvariantCheck } from '../../core/assert.js';
import type { Entry, ReusableReply } from './entry.js';
import type { LinkStep } from './outputs.js';
import { indexBytes, PathIndex } from './path-index.js';
import type { KeyScope } from './path-protocol.js';
import { Recalls } from './recalls.js';
import type { Route } from './route.js';

/** About what an entry costs in memory, beside its body and its paths. */
const ENTRY_BYTES = 400;
const NOTHING = new Uint8Array(0);

/** The entries of one route. */
interface RouteEntries {
  /** By key. */
  readonly live: Map<string, Entry>;
  /** The live entries and also those being recalled, so that an update finds the latter and waits for them. */
  readonly index: PathIndex<Entry>;
  /** The live entries of which each downstream neighbour holds a copy. */
  readonly lent: Map<NodeId, Set<Entry>>;
  /** How many entries `index` has. */
  size: number;
}

/**
 * The replies that a node keeps, and which neighbours it has _lent_ each to: allowed to keep a copy of their own.
 * A copy downstream always has an entry here, live or being recalled. So the entries of one key form a tree across the
 * nodes, which an invalidation can walk from the server's node.
 */
export class Copies {
  readonly recalls: Recalls;
  readonly #byRoute = new Map<Route, RouteEntries>();
  /** The live entries of all routes, least recently used first. */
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

  /** The routes that have an entry, live or being recalled. */
  routes(): Iterable<Route> {
    return this.#byRoute.keys();
  }

  liveIn(route: Route): Iterable<Entry> {
    return this.#byRoute.get(route)?.live.values() ?? [];
  }

  /** The entries, live or being recalled, that any of the scopes covers. */
  within(route: Route, scopes: readonly KeyScope[]): Entry[] {
    return [...(this.#byRoute.get(route)?.index.within(scopes) ?? [])];
  }

  isEmpty(route: Route): boolean {
    return !this.#byRoute.has(route);
  }

  /** The entry that may answer for `key` now. It becomes the most recently used, or is dropped if it has expired. */
  fresh(step: LinkStep, route: Route, key: string): Entry | undefined {
    const entry = this.#byRoute.get(route)?.live.get(key);
    if (!entry || step.now >= route.freshUntil) return undefined;
    if (step.now >= entry.bornAt + entry.lifetimeMs) {
      this.#drop(step, route, [entry]);
      return undefined;
    }
    this.#live.delete(entry);
    this.#live.add(entry);
    return entry;
  }

  /** Caches a reply under `key`, if room can be made. A change of any of `paths` will invalidate it. */
  keep(step: LinkStep, route: Route, key: string, reply: ReusableReply, paths: readonly string[]): Entry | undefined {
    const former = this.#byRoute.get(route)?.live.get(key);
    if (former?.stamp === reply.stamp) return former;
    if (former) this.#drop(step, route, [former]);
    const { maxEntries, maxBytes } = this.#limits;
    const bytes = paths.reduce((sum, path) => sum + indexBytes(path), ENTRY_BYTES + reply.body.length);
    if (bytes > maxBytes || this.recalls.size >= maxEntries) return undefined;
    for (const oldest of this.#live) {
      if (this.#live.size < maxEntries && this.#bytes + bytes <= maxBytes) break;
      this.#drop(step, oldest.route, [oldest]);
    }
    // The body is a view into a received frame. Keeping the view would keep the whole frame in memory.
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
   * The session with the holder `peer` has ended, so its copies can no longer be invalidated and its lease must be waited
   * out. That holds even if `peer` has seen the reset, or has closed: it may have lent a copy to a node that it cannot
   * reach, and that node serves the copy until its own lease ends.
   */
  strand(route: Route, peer: NodeId): void {
    const lent = this.#byRoute.get(route)?.lent;
    for (const entry of lent?.get(peer) ?? []) {
      entry.holders.delete(peer);
      entry.strandedUntil = Math.max(entry.strandedUntil, route.grantedUntil(peer));
    }
    lent?.delete(peer);
  }

  /** Drops what the scopes cover, here and downstream. Returns the entries that may still be in use downstream. */
  invalidate(step: LinkStep, route: Route, scopes: readonly KeyScope[]): Entry[] {
    const covered = this.within(route, scopes);
    const live = covered.filter((entry) => this.#live.has(entry));
    this.#drop(step, route, live);
    return covered.filter((entry) => this.recalls.has(entry));
  }

  clear(step: LinkStep, route: Route): void {
    this.invalidate(step, route, [{ subtree: '/' }]);
  }

  checkInvariants(check: InvariantCheck): void {
    const recalled = new Map<Route, number>();
    for (const entry of this.recalls.entries()) {
      const { route, key } = entry;
      recalled.set(route, (recalled.get(route) ?? 0) + 1);
      check.that(!this.#live.has(entry), 'an entry that is being recalled answers no reads', key);
      check.that(this.#isIndexed(entry), 'an update finds every entry that is being recalled', key);
    }
    let bytes = 0;
    for (const entry of this.#live) {
      const table = this.#byRoute.get(entry.route);
      bytes += entry.bytes;
      check.that(table?.live.get(entry.key) === entry, 'each live entry is filed under its key', entry.key);
      check.that(this.#isIndexed(entry), 'an update finds every live entry', entry.key);
      for (const peer of entry.holders) {
        check.that(table?.lent.get(peer)?.has(entry) === true, 'a reset finds every copy that was lent', entry.key);
      }
    }
    let live = 0;
    for (const [route, table] of this.#byRoute) {
      live += table.live.size;
      const counted = table.size > 0 && table.size === table.live.size + (recalled.get(route) ?? 0);
      check.that(counted, "a route's count of entries is right", route.server);
    }
    const { maxEntries, maxBytes } = this.#limits;
    check.that(live === this.#live.size && bytes === this.#bytes, 'the counts of entries and bytes are right');
    check.that(live <= maxEntries && bytes <= maxBytes, 'the cache is within maxEntries and maxBytes');
    this.recalls.checkInvariants(check);
  }

  #isIndexed(entry: Entry): boolean {
    const index = this.#byRoute.get(entry.route)?.index;
    return entry.paths.every((path) => index?.has(path, entry));
  }

  #drop(step: LinkStep, route: Route, entries: readonly Entry[]): void {
    for (const entry of entries) {
      const { live, lent } = this.#entriesOf(route);
      live.delete(entry.key);
      for (const peer of entry.holders) lent.get(peer)?.delete(entry);
      this.#live.delete(entry);
      this.#bytes -= entry.bytes;
      entry.body = NOTHING;
    }
    this.recalls.start(step, route, entries);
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
