import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { nodeOf, type PeerId, peerOf } from '../../../core/peer.js';
import { MAX_REFETCH_BYTES, POPULAR_HOLDERS } from '../../limits.js';
import { type FileSearch, type Message, PUSH_ID } from '../../messages.js';
import { compareStamps, compareVersions, exists, type FileVersion } from '../../version.js';
import { refuteMissing } from './census.js';
import type { ServerParts } from './parts.js';

/**
 * A file that is crossing the wide area to this site. The client that fetches it will be the site's final writer, and
 * the other readers wait for that client.
 */
interface Crossing {
  /** Undefined if the file was pushed. */
  readonly fetcher: PeerId | undefined;
  readonly id: number;
  readonly sentAt: number;
  readonly waiting: Map<PeerId, FileSearch>;
}

/** Leads each request for content to a client that has it, and brings a file into the site only once. */
export class Searches {
  readonly #parts: ServerParts;
  readonly #crossings = new Map<string, Crossing>();

  constructor(parts: ServerParts) {
    this.#parts = parts;
  }

  onFetch(client: PeerId, { path, id, attempt, known, held }: Message<'fetch'>): void {
    const { catalog, roster, step } = this.#parts;
    catalog.merge({ path, version: known });
    const entry = catalog.get(path);
    const version = entry?.version;
    const hasIt = held && compareVersions(known, version) === 0;
    if (entry && exists(version) && !hasIt) {
      roster.register(client, entry);
      this.route({ ...this.#startOf(client), path, id, attempt, atLeast: version.stamp, probe: false });
      return;
    }
    this.onGiveUp(client, path);
    if (version && hasIt) this.onHave(client, path, version);
    step.send(client, { type: 'current', path, id, version });
  }

  onProbe(client: PeerId, { path, id, atLeast }: Message<'probe'>): void {
    this.route({ ...this.#startOf(client), path, id, attempt: 0, atLeast, probe: true });
  }

  onHave(client: PeerId, path: string, version: FileVersion): void {
    const { catalog, neighbours, roster } = this.#parts;
    catalog.merge({ path, version });
    const crossing = this.#crossings.get(path);
    const waiting = crossing?.waiting;
    const own = waiting?.get(client);
    waiting?.delete(client);
    // A version that was outdated while it travelled is still good for the readers that asked before that. They are
    // sent to this client now, ahead of the invalidation that will make it drop the copy.
    for (const [reader, search] of waiting ?? []) {
      if (compareStamps(version.stamp, search.atLeast) < 0) continue;
      waiting?.delete(reader);
      this.#serve(client, search);
    }
    const entry = catalog.get(path);
    if (!entry) return;
    const before = entry.holders.size;
    roster.hold(client, entry, version);
    refuteMissing(this.#parts, entry);
    if (before < POPULAR_HOLDERS && entry.holders.size === POPULAR_HOLDERS && isSmall(version)) {
      neighbours.order({ path, stamp: version.stamp, client: nodeOf(client) });
    }
    if (crossing && (crossing.fetcher ?? client) === client) this.#end(path, crossing);
    if (own) this.onFetch(client, { ...own, type: 'fetch', known: version, held: true });
  }

  /** Fills the neighbours' orders for a version that `writer` has just published. */
  push(writer: PeerId, path: string, version: FileVersion, orders: Iterable<[site: NodeId, client: NodeId]>): void {
    for (const [site, client] of orders) {
      if (!isSmall(version) || !this.#parts.neighbours.announcePush(site, path)) continue;
      // A search normally shows which side of the tree has a copy. A pushed file causes none, so the copy is noted
      // here.
      this.#parts.catalog.get(path)?.copiesToward.add(site);
      const search = { path, id: PUSH_ID, client, site, atLeast: version.stamp, attempt: 0, probe: false };
      this.#serve(writer, { ...search, visited: [], tried: [] });
    }
  }

  /** A neighbour has said that it is pushing the file. Readers wait an eighth of a lease for it, and then search. */
  expect(path: string): void {
    const { catalog, settings, step } = this.#parts;
    if (this.#crossings.has(path) || catalog.get(path)?.holders.size) return;
    const crossing = { fetcher: undefined, id: PUSH_ID, sentAt: step.now, waiting: new Map() };
    this.#crossings.set(path, crossing);
    step.after(settings.leaseMs / 8, () => this.#end(path, crossing));
  }

  /**
   * The client no longer waits for the file. If it was fetching for other readers, the first of them takes its place.
   */
  onGiveUp(client: PeerId, path: string): void {
    const crossing = this.#crossings.get(path);
    crossing?.waiting.delete(client);
    if (crossing?.fetcher === client) this.#end(path, crossing);
  }

  /** A large file is still arriving, so the readers that wait for it are told not to time out. */
  onReceiving(client: PeerId, path: string): void {
    const crossing = this.#crossings.get(path);
    if (crossing?.fetcher !== client) return;
    for (const reader of crossing.waiting.keys()) this.#parts.step.send(reader, { type: 'queued', path });
  }

  onLeft(client: PeerId): void {
    for (const path of [...this.#crossings.keys()]) this.onGiveUp(client, path);
  }

  /** Takes a search one step further: to a holder here, else deeper into the tree, else back. */
  route(search: FileSearch): void {
    const { catalog, roster, tree } = this.#parts;
    const atHome = search.site === tree.self;
    if (atHome && !roster.has(clientOf(search))) return;
    const entry = catalog.get(search.path);
    const back = tree.toward(search.site);
    if (back !== undefined && !search.probe) entry?.copiesToward.add(back);
    const recent = entry && compareStamps(entry.version?.stamp, search.atLeast) >= 0;
    const holders = recent ? [...entry.holders] : [];
    const untried = holders.filter((holder) => roster.isLive(holder) && !search.tried.includes(nodeOf(holder)));
    const holder = choose(untried, search.attempt);
    if (holder !== undefined) this.#serve(holder, search);
    else if (search.visited.length > 0 || search.probe || this.#mayCross(search)) this.#travel(search);
  }

  checkInvariants(check: InvariantCheck): void {
    const { roster } = this.#parts;
    for (const [path, { fetcher, waiting }] of this.#crossings) {
      check.that(
        fetcher === undefined || (roster.has(fetcher) && !waiting.has(fetcher)),
        'the client that fetches for its site is connected, and does not wait for itself',
        path,
      );
      for (const reader of waiting.keys()) check.that(roster.has(reader), 'a waiting reader is connected', path);
    }
  }

  #end(path: string, crossing: Crossing): void {
    if (this.#crossings.get(path) !== crossing) return;
    this.#crossings.delete(path);
    for (const search of crossing.waiting.values()) this.route(search);
  }

  #serve(holder: PeerId, search: FileSearch): void {
    this.#parts.step.send(holder, { ...search, type: 'serve', tried: [...search.tried, nodeOf(holder)] });
  }

  #mayCross(search: FileSearch): boolean {
    const { roster, step, settings } = this.#parts;
    const client = clientOf(search);
    const crossing = this.#crossings.get(search.path);
    if (crossing && crossing.fetcher !== client && (!crossing.fetcher || roster.isLive(crossing.fetcher))) {
      crossing.waiting.set(client, search);
      return false;
    }
    // If the link to the client stalls, several attempts of one fetch arrive together. Only the first is passed on,
    // since each would bring the content across again.
    if (crossing?.id === search.id && step.now < crossing.sentAt + settings.leaseMs / 8) return false;
    const waiting = crossing?.waiting ?? new Map<PeerId, FileSearch>();
    waiting.delete(client);
    this.#crossings.set(search.path, { fetcher: client, id: search.id, sentAt: step.now, waiting });
    return true;
  }

  #travel(search: FileSearch): void {
    const { catalog, neighbours, tree, step } = this.#parts;
    const visited = search.visited.includes(tree.self) ? search.visited : [...search.visited, tree.self];
    const entry = catalog.get(search.path);
    const toWriter = tree.toward((entry?.version?.stamp ?? search.atLeast).site);
    const likeliestFirst = new Set([toWriter, ...(entry?.copiesToward ?? []), ...tree.neighbours]);
    const open = [...likeliestFirst].filter((site) => site && neighbours.isUp(site) && !visited.includes(site));
    const next = choose(open, search.attempt) ?? tree.toward(search.site);
    if (next !== undefined) neighbours.send(next, { ...search, type: 'search', visited });
    else if (search.site === tree.self) step.send(clientOf(search), { type: 'miss', path: search.path, id: search.id });
  }

  #startOf(peer: PeerId): { client: NodeId; site: NodeId; visited: NodeId[]; tried: NodeId[] } {
    return { client: nodeOf(peer), site: this.#parts.tree.self, visited: [], tried: [nodeOf(peer)] };
  }
}

/** Each attempt takes another choice, since the last one may have been a node that the client cannot reach. */
function choose<T>(choices: readonly T[], attempt: number): T | undefined {
  return choices[attempt % choices.length];
}

function isSmall(version: FileVersion): boolean {
  return exists(version) && version.size <= MAX_REFETCH_BYTES;
}

function clientOf(search: FileSearch): PeerId {
  return peerOf('file-client', search.client);
}
