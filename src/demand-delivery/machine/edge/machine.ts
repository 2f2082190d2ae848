import type { NodeId } from '../../../core/adapters.js';
import { CoveyError, show } from '../../../core/errors.js';
import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { EdgeOptions, EdgeStatus, RankedEdge } from '../../api.js';
import { type Message, type MirrorMessage, sendUrgently } from '../../messages.js';
import { mountOf } from '../../node/mounts.js';
import { listDirectory, lookUp, nearest } from '../tree/lookup.js';
import type { TreeSnapshot } from '../tree/updates.js';
import { CacheIndex } from './cache-index.js';
import { Hints } from './hints.js';
import type { EdgeCopy, EdgeInput, EdgeOutput } from './inputs.js';
import { compareEdges, Neighbours } from './neighbours.js';
import { Prefetcher, type PrefetchReason } from './prefetcher.js';
import { Readiness } from './readiness.js';
import { Replica } from './replica.js';
import { SourceSelector } from './source-selector.js';

/** How long a copy that is ahead of the tree is served without the tree's confirming it. */
const STAND_IN_LEASES = 12;
const MAX_DEFERRED = 1024;

export interface DemandDeliverySettings extends Pick<EdgeOptions, 'directories' | 'url' | 'prefetch'> {
  readonly id: NodeId;
  /** The ids of the origins, by the paths at which they are mounted. */
  readonly mounts: Readonly<Record<string, string>>;
  readonly maxBytes: number;
  readonly leaseMs: number;
  readonly timeoutMs: number;
}

/** An edge's decisions: which tree it shows, where each file comes from, and what it keeps. No content passes through. */
export class DemandDelivery implements Machine<EdgeInput, EdgeOutput> {
  readonly #config: DemandDeliverySettings;
  readonly #mounts: readonly { path: string; origin: string }[];
  readonly #hints = new Hints();
  readonly #replica: Replica;
  readonly #readiness: Readiness;
  readonly #neighbours: Neighbours;
  readonly #index: CacheIndex;
  readonly #selector: SourceSelector;
  readonly #prefetcher: Prefetcher;
  /** Requests for files that this edge is just claiming. The arbiter's answer may reach the other edge first. */
  #deferred: { from: NodeId; request: Message<'fetch'> }[] = [];
  /** Whether the store has been compared with a tree from a directory server. */
  #reconciled = false;

  constructor(config: DemandDeliverySettings) {
    const { id, directories, leaseMs } = config;
    this.#config = config;
    this.#mounts = Object.entries(config.mounts).map(([path, origin]) => ({ path, origin }));
    this.#replica = new Replica(directories, leaseMs);
    this.#readiness = new Readiness(directories, config.timeoutMs);
    this.#neighbours = new Neighbours(config, leaseMs);
    this.#index = new CacheIndex(config.maxBytes, () => this.#neighbours.connected);
    const parts = { hints: this.#hints, neighbours: this.#neighbours, replica: this.#replica };
    this.#selector = new SourceSelector({ id, leaseMs, ...parts });
    this.#prefetcher = new Prefetcher(config.prefetch);
  }

  get deadline(): number | undefined {
    const contacts = earlier(this.#replica.deadline, this.#neighbours.deadline);
    return earlier(contacts, earlier(this.#readiness.deadline, this.#selector.deadline));
  }

  get ready(): boolean {
    return this.#readiness.ready;
  }

  /** What the tree lists at a path. Throws where it cannot tell. */
  lookUp(path: string): FileInfo | undefined {
    return lookUp(this.#replica.tree, path);
  }

  list(path: string): FileInfo[] {
    return listDirectory(this.#replica.tree, path);
  }

  /** Why the file at `path` must not be fetched, if this edge and the tree disagree on its origin. */
  mountConflict(path: string): CoveyError | undefined {
    const mount = mountOf(this.#mounts, path);
    const listed = mount && this.#replica.tree.get(mount.path)?.version;
    if (mount && listed === mount.origin) return undefined;
    const here = mount ? `${show(mount.origin)} at ${show(mount.path)}, not ${show(listed)}` : 'no origin for it';
    const advice = 'Give it the same mounts as the directory server.';
    return new CoveyError('CONFLICT', `cannot read ${show(path)}: this edge has ${here}. ${advice}`);
  }

  copyOf(now: number, path: string, version: string): EdgeCopy | undefined {
    return this.#index.find(now, path, version, 'client');
  }

  /** The file as it was described to an edge that holds it. */
  exactInfo(now: number, { path, version }: FileInfo): FileInfo | undefined {
    const file = this.copyOf(now, path, version)?.info ?? this.#hints.find(path, version).file;
    return file && { path, kind: 'file', size: file.size, modifiedAt: file.modifiedAt, version: file.version };
  }

  /** Best first, with this edge among them. */
  edges(users: number, load: number): RankedEdge[] {
    const { id, url } = this.#config;
    const self = { id, ...(url === undefined ? {} : { url }), roundTripMs: 0, users, load };
    return [self, ...this.#neighbours.ranked.map((edge) => ({ ...edge }))].sort(compareEdges);
  }

  snapshot(): TreeSnapshot | undefined {
    const { position, tree } = this.#replica;
    return position && { position, pages: tree.snapshot() };
  }

  status(): Pick<
    EdgeStatus,
    'ready' | 'stale' | 'directory' | 'entries' | 'sequence' | 'files' | 'bytes' | 'evictions'
  > {
    const { followed: directory, tree, position } = this.#replica;
    const { files, bytes, evictions } = this.#index;
    const [entries, sequence] = [Math.max(0, tree.size - 1), position?.sequence ?? 0];
    return { ready: this.ready, stale: directory === undefined, directory, entries, sequence, files, bytes, evictions };
  }

  step(now: number, input: EdgeInput): readonly EdgeOutput[] {
    const out: EdgeOutput[] = [];
    this.#handle(now, input, out);
    for (const { from, request } of this.#deferred.splice(0)) this.#onFetch(now, from, request, out);
    this.#prefetcher.advance((path, reason) => this.#worthPrefetching(now, path, reason), out);
    return out;
  }

  #handle(now: number, input: EdgeInput, out: EdgeOutput[]): void {
    if (input.type === 'message') {
      this.#selector.onHeard(input.from);
      if (input.message.type === 'claim-reply') this.#selector.onClaimReply(now, input.from, input.message, out);
      else if (this.#replica.isServer(input.from)) this.#onServerMessage(now, input.from, input.message, out);
      else if (isEdge(input.from)) this.#onEdgeMessage(now, input.from, input.message, out);
    } else if (input.type === 'read-began') this.#index.onReadBegan(input.fetch, input.path);
    else if (input.type === 'read-ended') this.#index.onReadEnded(input.fetch, out);
    else if (input.type === 'find-source') this.#selector.find(now, input, out);
    else if (input.type === 'offered') this.#selector.onOffered(input.from, input.request, out);
    else if (input.type === 'described') this.#onDescribed(input.call, input.fetch, input.info, out);
    else if (input.type === 'stored') this.#onStored(now, input.copy, out);
    else if (input.type === 'spoiled') this.#index.spoil(input.fetch, input.path, out);
    else if (input.type === 'fetch-ended') this.#selector.end(input.fetch);
    else if (input.type === 'prefetch-ended') this.#prefetcher.onEnded(input.path);
    else if (input.type === 'sampled') this.#neighbours.onSampled(now, input.users, input.load, out);
    else if (input.type === 'await-tree') this.#readiness.wait(now, input.call, out);
    else if (input.type === 'cancel') for (const part of [this.#readiness, this.#selector]) part.cancel(input.call);
    else if (input.type === 'start') this.#onStart(now, input.stored, input.copies, out);
    else if (input.type === 'peer-up') this.#onUp(now, input.peer, out);
    else if (input.type === 'peer-reset') this.#onReset(now, input.peer, out);
    else if (input.type === 'tick') {
      this.#readiness.tick(now, this.#replica.anyServerAnswers, out);
      for (const part of [this.#replica, this.#neighbours, this.#selector]) part.tick(now, out);
    }
  }

  #onStart(now: number, stored: TreeSnapshot | undefined, copies: readonly EdgeCopy[], out: EdgeOutput[]): void {
    this.#replica.start(stored, out);
    if (stored) this.#readiness.settleFor(now + this.#config.leaseMs / 5);
    for (const copy of copies) {
      const { id, origin, info } = copy;
      const ours = mountOf(this.#mounts, info.path)?.origin === origin;
      if (ours && this.#index.reserve(id, info.size, out)) this.#index.add(copy, undefined, out);
      else out.push({ type: 'erase', fetch: id, size: info.size });
    }
  }

  #onUp(now: number, peer: string, out: EdgeOutput[]): void {
    if (!isEdge(peer)) return;
    this.#neighbours.onUp(now, peer, out);
    this.#index.announceAll(peer, out);
  }

  #onReset(now: number, peer: string, out: EdgeOutput[]): void {
    if (this.#replica.isServer(peer)) this.#replica.onReset(now, peer, out);
    else if (isEdge(peer)) this.#neighbours.onReset(now, peer);
    this.#hints.forget(peer);
    this.#deferred = this.#deferred.filter(({ from }) => from !== peer);
    this.#selector.onSilent(now, peer, out);
  }

  #onServerMessage(now: number, from: string, message: MirrorMessage, out: EdgeOutput[]): void {
    if (message.type === 'roster') {
      this.#replica.onRoster(from, message.ready, out);
      this.#neighbours.onRoster(now, from, message.edges, out);
    } else if (message.type === 'update') {
      for (const path of this.#replica.onUpdate(from, message, out)) {
        this.#prefetcher.onChange(path, this.#dropIfOutdated(path, out));
      }
    } else if (message.type === 'tree-part' && this.#replica.onPart(from, message, out)) this.#reconcile(out);
    else if (message.type === 'current' && !this.#reconciled) this.#reconcile(out);
  }

  #onEdgeMessage(now: number, from: NodeId, message: MirrorMessage, out: EdgeOutput[]): void {
    if (message.type === 'have') for (const file of message.files) this.#hints.add(from, file);
    else if (message.type === 'dropped') this.#hints.remove(from, message.path);
    else if (message.type === 'fetch') this.#onFetch(now, from, message, out);
    else if (message.type === 'refuse') {
      this.#hints.remove(from, message.path);
      this.#selector.onRefuse(now, from, message.id, out);
    } else if (message.type === 'claim') out.push(sendUrgently(from, this.#selector.claims.decide(from, message)));
    else if (message.type === 'hello') this.#neighbours.onHello(now, from, message.id, out);
    else if (message.type === 'hello-reply') this.#neighbours.onReply(now, from, message);
  }

  /** An unfinished file is passed on only by the edge that reads it from the origin, so edges never wait in a circle. */
  #onFetch(now: number, from: NodeId, request: Message<'fetch'>, out: EdgeOutput[]): void {
    const { id, path, origin, version } = request;
    const ours = mountOf(this.#mounts, path)?.origin === origin;
    const copy = ours ? this.#index.find(now, path, version, 'edge') : undefined;
    // A range could end before the origin has vouched for it.
    const fetches = ours && !copy && request.end === undefined ? this.#selector.matching(request) : [];
    const source = copy ?? fetches.find(({ phase }) => phase.name === 'from-origin');
    if (source) out.push({ type: 'serve', to: from, request, fetch: source.id, copy });
    else if (fetches.some(({ phase }) => phase.name === 'claiming') && this.#deferred.length < MAX_DEFERRED) {
      this.#deferred.push({ from, request });
    } else out.push({ type: 'send', to: from, message: { type: 'refuse', id, path } });
  }

  #onDescribed(call: number, id: number, info: FileInfo, out: EdgeOutput[]): void {
    const fetch = this.#selector.get(id);
    if (fetch) fetch.actual = info.version;
    // The room that was free when a prefetch was chosen may have been taken since.
    const mayEvict = this.#prefetcher.reasonFor(info.path) !== 'found' || this.#index.isBeingRead(id);
    const wanted = fetch?.want.whole === true && (mayEvict || this.#index.hasRoomFor(info.size));
    out.push({ type: 'resolve', call, value: wanted && this.#index.reserve(id, info.size, out) });
  }

  #onStored(now: number, copy: EdgeCopy, out: EdgeOutput[]): void {
    const fetch = this.#selector.get(copy.id);
    const version = this.#replica.tree.get(copy.info.path)?.version;
    if (version === copy.info.version) this.#index.add(copy, undefined, out);
    else if (fetch && version === fetch.listed) {
      const until = now + STAND_IN_LEASES * this.#config.leaseMs;
      this.#index.add(copy, { version, until, fromOrigin: fetch.phase.name === 'from-origin' }, out);
    } else this.#index.release(copy.id, out);
  }

  #reconcile(out: EdgeOutput[]): void {
    this.#reconciled = true;
    for (const path of this.#index.paths.sort()) {
      const reads = this.#dropIfOutdated(path, out);
      if (reads > 0) this.#prefetcher.onChange(path, reads);
    }
    this.#prefetcher.onTree(this.#replica.tree.entries());
    this.#readiness.open(out);
  }

  /** How often the copy was read, if one was dropped. */
  #dropIfOutdated(path: string, out: EdgeOutput[]): number {
    const holding = this.#index.get(path);
    if (!holding) return 0;
    const entry = nearest(this.#replica.tree, path);
    const isCurrent = entry?.path === path && entry.kind === 'file' && entry.version === holding.copy.info.version;
    if (isCurrent || (entry?.path !== path && entry?.kind === 'unlisted')) return 0;
    this.#index.drop(path, out);
    return holding.reads;
  }

  #worthPrefetching(now: number, path: string, reason: PrefetchReason): FileInfo | undefined {
    const entry = this.#replica.tree.get(path);
    if (entry?.kind !== 'file' || this.copyOf(now, path, entry.version) || this.mountConflict(path)) return undefined;
    const roomBytes = this.#config.maxBytes - (reason === 'news' ? 0 : this.#index.bytes);
    return entry.size <= roomBytes ? { ...entry, kind: 'file' } : undefined;
  }
}

function isEdge(peer: string): boolean {
  return kindOf(peer) === undefined;
}
