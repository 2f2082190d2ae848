import type { Cancel, NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { hashText } from '../../../core/hash.js';
import { MAX_CLOCK_OFFSET_MS, MAX_COPIES, PAGE_FILES } from '../../limits.js';
import type { FinalWriterMessage, Message } from '../../messages.js';
import { compareStamps, type FileStamp } from '../../version.js';
import { pagesOf } from '../pages.js';
import { type Catalog, type Change, type Entry, factsOf } from './catalog.js';
import type { HybridClock } from './hybrid-clock.js';
import type { ServerSettings } from './settings.js';
import type { ServerStep } from './step.js';
import type { Tree } from './tree.js';

/** An update that invalidates no copy waits for this share of a lease, so that others can join its batch. */
const BATCH_LEASES = 0.1;

interface Session {
  readonly unsent: Set<Entry>;
  /** A few of the clients on the neighbour's side of the tree. */
  clients: readonly NodeId[];
  /** The revision of the version vector that the neighbour was last sent. */
  toldProgress: number;
  /** Requests to push the next version of a popular file. They piggyback on the next update, and never cause one. */
  orders: Message<'news'>['orders'][number][];
  pushed: string[];
  batch: Cancel | undefined;
  skewed: boolean;
  /** A server of an earlier release would drop a census. */
  readonly takesCensus: boolean;
}

/**
 * Keeps the catalogs of neighbouring servers identical. Each session starts with the whole catalog, and goes on with
 * updates, in `news` messages. So whatever a crash or a partition has lost, all servers end up with the newest of
 * everything.
 */
export class Neighbours {
  readonly #step: ServerStep;
  readonly #tree: Tree;
  readonly #catalog: Catalog;
  readonly #clock: HybridClock;
  readonly #batchMs: number;
  readonly #layout: string;
  readonly #sessions = new Map<NodeId, Session>();
  /** Neighbours that have passed on all that their side of the tree knew, since this server started. */
  readonly #heard = new Set<NodeId>();
  readonly #urgent = new Set<NodeId>();
  #ownClients: readonly NodeId[] = [];
  #refused: FileStamp | undefined;
  #recovered = false;

  constructor(step: ServerStep, settings: ServerSettings, tree: Tree, catalog: Catalog, clock: HybridClock) {
    this.#step = step;
    this.#tree = tree;
    this.#catalog = catalog;
    this.#clock = clock;
    this.#batchMs = settings.leaseMs * BATCH_LEASES;
    const edges = tree.edges.map((edge) => JSON.stringify(edge)).sort();
    this.#layout = `${settings.ordering} ${hashText(edges.join()) >>> 0}`;
  }

  /** Whether this server has heard from every site since it started, and so cannot be wrong about a privilege. */
  get informed(): boolean {
    return this.#isCompleteFor(undefined);
  }

  isUp(site: NodeId): boolean {
    return this.#sessions.has(site);
  }

  /** The neighbours that are up, and take part in a census. */
  get counting(): NodeId[] {
    return [...this.#sessions].flatMap(([site, { takesCensus }]) => (takesCensus ? [site] : []));
  }

  /** Clients of other sites, but for those behind `except`. */
  farClients(except?: NodeId): NodeId[] {
    return [...this.#sessions].flatMap(([site, { clients }]) => (site === except ? [] : clients));
  }

  /** Starts over with a neighbour: at first, and after each reset. */
  greet(site: NodeId): void {
    this.#sessions.get(site)?.batch?.();
    if (this.#sessions.delete(site)) this.summarize();
    if (this.#tree.neighbours.includes(site))
      this.#step.send(site, { type: 'hello', layout: this.#layout, takesCensus: true });
  }

  onHello(site: NodeId, { layout, takesCensus = false }: Message<'hello'>): void {
    if (layout !== this.#layout || !this.#tree.neighbours.includes(site)) {
      this.#step.emit({ type: 'mismatch', peer: site });
      return;
    }
    const unsent = new Set(this.#catalog.entries());
    this.#sessions.set(site, {
      unsent,
      clients: [],
      toldProgress: 0,
      orders: [],
      pushed: [],
      batch: undefined,
      skewed: false,
      takesCensus,
    });
    this.#urgent.add(site);
  }

  onNews(site: NodeId, { files, summary, orders }: Message<'news'>): void {
    const session = this.#sessions.get(site);
    if (!session) return;
    for (const facts of files) {
      this.#catalog.merge(facts, site);
      const entry = this.#catalog.get(facts.path);
      // This server still has an update of the same file to send, so two writes have crossed and the neighbour's may
      // have lost. The copies there would then be outdated, so the update does not wait for a batch.
      if (entry && session.unsent.has(entry)) this.#urgent.add(site);
    }
    for (const { path, stamp, client } of orders) {
      const entry = this.#catalog.get(path);
      if (entry && compareStamps(stamp, entry.version?.stamp) === 0)
        entry.orders = (entry.orders ?? new Map()).set(site, client);
    }
    if (!summary) return;
    if (summary.refused) this.onRefused(summary.refused, site);
    const { progress } = this.#catalog;
    const { revision } = progress;
    progress.advance(summary.progress);
    if (revision !== progress.revision || `${session.clients}` !== `${summary.clients}`) this.summarize(site);
    session.clients = summary.clients;
    this.#checkClock(site, session, summary.wallTime - this.#clock.wallTimeMs);
    if (summary.complete && !this.#heard.has(site)) {
      this.#heard.add(site);
      this.#tellComplete(site);
    }
  }

  /**
   * Under `serial`, a version was refused in favour of one with a lower stamp. Its keepers hold it until a higher one is
   * published. It enters no catalog, so if the clock that stamped it was an hour ahead, no site would get past it for an
   * hour. The stamp alone is therefore passed to every site's clock.
   */
  onRefused(stamp: FileStamp, from?: NodeId): void {
    if (compareStamps(stamp, this.#refused) <= 0) return;
    this.#refused = stamp;
    this.#clock.observe(stamp);
    this.summarize(from);
  }

  /** This server has read its store and heard from its own clients. */
  onRecovered(): void {
    this.#recovered = true;
    this.#tellComplete(undefined);
  }

  setOwnClients(clients: readonly NodeId[]): void {
    // Other sites hear at once of a client that has gone. They would otherwise offer it replicas, and wait for its
    // answer.
    if (this.#ownClients.some((client) => !clients.includes(client))) {
      for (const site of this.#sessions.keys()) this.#urgent.add(site);
    }
    this.#ownClients = clients;
    this.summarize();
  }

  /** Passes a change on: at once toward copies and toward a privilege's new holder, elsewhere with the next batch. */
  spread(entry: Entry, changed: Change, from: NodeId | undefined): void {
    const toHolder = entry.privilege && this.#tree.toward(entry.privilege.holder);
    for (const [site, session] of this.#sessions) {
      if (site === from) continue;
      session.unsent.add(entry);
      const urgent =
        changed === 'version' ? entry.copiesToward.has(site) : changed === 'privilege' && site === toHolder;
      if (urgent) this.#urgent.add(site);
      else this.#schedule(site, session);
    }
    if (changed !== 'version') return;
    entry.copiesToward.clear();
    if (from !== undefined) entry.copiesToward.add(from);
  }

  order(order: Session['orders'][number]): void {
    for (const { orders } of this.#sessions.values()) if (orders.push(order) > PAGE_FILES) orders.shift();
  }

  /** Tells a neighbour that a file which it ordered is being pushed. Returns false if the neighbour is unreachable. */
  announcePush(site: NodeId, path: string): boolean {
    this.#urgent.add(site);
    return this.#sessions.get(site)?.pushed.push(path) !== undefined;
  }

  /** Makes sure that a batch goes out, and with it a summary of this server's clients and version vector. */
  summarize(except?: NodeId): void {
    for (const [site, session] of this.#sessions) if (site !== except) this.#schedule(site, session);
  }

  /** Sends a message, after any unsent update of its file. It is dropped if the neighbour is unreachable. */
  send(site: NodeId, message: Extract<FinalWriterMessage, { type: 'search' | 'want' }>): void {
    const session = this.#sessions.get(site);
    if (!session) return;
    const entry = this.#catalog.get(message.path);
    if (entry && session.unsent.has(entry)) this.#flush(site);
    this.#step.send(site, message);
  }

  /**
   * Sends the updates that cannot wait. Called at the end of each step, so that the changes of one step share a
   * message.
   */
  flushUrgent(): void {
    for (const site of this.#urgent) this.#flush(site);
  }

  flushAll(): void {
    for (const [site, { batch }] of this.#sessions) if (batch) this.#flush(site);
  }

  checkInvariants(check: InvariantCheck): void {
    check.that(this.#urgent.size === 0, 'urgent updates leave in the step that made them');
    for (const [site, { unsent, batch }] of this.#sessions) {
      check.that(this.#tree.neighbours.includes(site), 'a session is with a neighbour in the tree', site);
      check.that(unsent.size === 0 || batch !== undefined, 'an unsent update has a batch to leave with', site);
    }
  }

  #schedule(site: NodeId, session: Session): void {
    session.batch ??= this.#step.after(this.#batchMs, () => this.#flush(site));
  }

  #flush(site: NodeId): void {
    this.#urgent.delete(site);
    const session = this.#sessions.get(site);
    if (!session) return;
    const { progress } = this.#catalog;
    const summary = {
      wallTime: this.#clock.wallTimeMs,
      complete: this.#isCompleteFor(site),
      clients: [...this.#ownClients, ...this.farClients(site)].slice(0, MAX_COPIES),
      progress: session.toldProgress === progress.revision ? [] : progress.stamps,
      ...(this.#refused && { refused: this.#refused }),
    };
    for (const { page, last } of pagesOf([...session.unsent].map(factsOf))) {
      const piggyback = last ? { summary, orders: session.orders.splice(0), pushed: session.pushed.splice(0) } : {};
      this.#step.send(site, { type: 'news', files: page, orders: [], pushed: [], ...piggyback });
    }
    session.unsent.clear();
    session.toldProgress = progress.revision;
    session.batch?.();
    session.batch = undefined;
  }

  #isCompleteFor(site: NodeId | undefined): boolean {
    return this.#recovered && this.#tree.neighbours.every((other) => other === site || this.#heard.has(other));
  }

  #tellComplete(except: NodeId | undefined): void {
    for (const site of this.#sessions.keys()) if (site !== except && this.#isCompleteFor(site)) this.#urgent.add(site);
  }

  #checkClock(peer: NodeId, session: Session, offsetMs: number): void {
    const skewed = Math.abs(offsetMs) > MAX_CLOCK_OFFSET_MS;
    if (skewed && !session.skewed) this.#step.emit({ type: 'clock-skew', peer, offsetMs });
    session.skewed = skewed;
  }
}
