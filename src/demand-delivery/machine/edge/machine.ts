import { assertNever } from '../../../core/assert.js';
import type { CoveyError } from '../../../core/errors.js';
import { isValidated } from '../../../core/file-versions.js';
import { earlier, type Machine } from '../../../core/machine.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import type { FileInfo } from '../../../core/storage.js';
import type { Message, MirrorMessage } from '../../messages.js';
import { type MountId, mountOf } from '../mounts.js';
import type { EdgeStatus, MountStatus, RankedEdge } from '../status.js';
import { listDirectory, lookUp } from '../tree/lookup.js';
import type { TreeSnapshot } from '../tree/updates.js';
import { admit, dropIfOutdated, keep, mountConflict, restore, worthPrefetching } from './admission.js';
import { exactInfo } from './catalog.js';
import type { EdgeCopy } from './content.js';
import { Fetches } from './fetches.js';
import type { EdgeInput } from './inputs.js';
import { checkEdge } from './invariants.js';
import { compareEdges } from './neighbours.js';
import type { EdgeOutput } from './outputs.js';
import { type EdgeParts, edgeParts } from './parts.js';
import { PeerRequests } from './peer-requests.js';
import { Queries } from './queries.js';
import { Reads } from './reads.js';
import { checkEdgeSettings, type DemandDeliverySettings } from './settings.js';

/**
 * An edge's decisions: which tree it shows, where each piece of a file comes from, which bytes a reader may see, and what
 * the store keeps. No content passes through it: it gives tasks that move and hash bytes, and judges their digests.
 */
export class DemandDelivery implements Machine<EdgeInput, EdgeOutput> {
  readonly kind = 'edge';
  readonly #parts: EdgeParts;
  readonly #fetches: Fetches;
  readonly #reads: Reads;
  readonly #queries: Queries;
  readonly #peerRequests: PeerRequests;
  /** Whether the store has been compared with a tree from a directory server. */
  #reconciled = false;

  constructor(
    settings: Pick<DemandDeliverySettings, 'id' | 'directories' | 'mounts'> & Partial<DemandDeliverySettings>,
  ) {
    this.#parts = edgeParts(checkEdgeSettings(settings));
    this.#fetches = new Fetches(this.#parts);
    this.#reads = new Reads(this.#parts, this.#fetches);
    this.#queries = new Queries(this.#parts, this.#fetches);
    this.#peerRequests = new PeerRequests(this.#parts);
  }

  get deadline(): number | undefined {
    const { replica, neighbours, readiness, selector, step } = this.#parts;
    const contacts = earlier(replica.deadline, neighbours.deadline);
    return earlier(earlier(contacts, step.deadline), earlier(readiness.deadline, selector.deadline));
  }

  /** Whether there is a tree to serve. */
  get ready(): boolean {
    return this.#parts.readiness.ready;
  }

  /** What the tree lists at a path. Throws if a directory above it is forbidden, or has never been listed. */
  lookUp(path: string): FileInfo | undefined {
    return lookUp(this.#parts.replica.tree, path);
  }

  list(path: string): FileInfo[] {
    return listDirectory(this.#parts.replica.tree, path);
  }

  /** Why the file at `path` must not be fetched, if this edge and the tree disagree on its origin. */
  mountConflict(path: string): CoveyError | undefined {
    return mountConflict(this.#parts, path);
  }

  /** The stored copy that a read of this version would be given. */
  copyOf(now: number, path: string, version: string): EdgeCopy | undefined {
    return this.#parts.index.find(now, path, version, 'client');
  }

  /** A listed file's exact size and time, if this edge or another holds it. A listing may have rounded them. */
  exactInfo(now: number, listed: FileInfo): FileInfo | undefined {
    return exactInfo(this.#parts, now, listed);
  }

  /** The reachable edges, best first. This edge is among them, with the given `users` and `load`. */
  edges(users: number, load: number): RankedEdge[] {
    const { id, url } = this.#parts.settings;
    const self = { id, ...(url === undefined ? {} : { url }), roundTripMs: 0, users, load };
    return [self, ...this.#parts.neighbours.ranked.map((edge) => ({ ...edge }))].sort(compareEdges);
  }

  snapshot(): TreeSnapshot | undefined {
    const { position, tree } = this.#parts.replica;
    return position && { position, pages: tree.snapshot() };
  }

  status(): Pick<
    EdgeStatus,
    'ready' | 'stale' | 'directory' | 'entries' | 'sequence' | 'files' | 'bytes' | 'evictions'
  > {
    const { followed: directory, tree, position } = this.#parts.replica;
    const { files, bytes, evictions } = this.#parts.index;
    const [entries, sequence] = [Math.max(0, tree.size - 1), position?.sequence ?? 0];
    return { ready: this.ready, stale: directory === undefined, directory, entries, sequence, files, bytes, evictions };
  }

  /** Each mount's health: what the directory server reports, and how this edge's own requests have fared. */
  health(): MountStatus[] {
    const { settings, health, rechecks } = this.#parts;
    return settings.mounts.map((mount) => health.statusOf(mount, rechecks.healthOf(mount)));
  }

  /** How many `read` and `open` calls found the whole file in the store, and how many did not. */
  stats(): Pick<EdgeStatus, 'hits' | 'misses'> {
    return { hits: this.#reads.hits, misses: this.#reads.misses };
  }

  step(now: number, input: EdgeInput): readonly EdgeOutput[] {
    const { step, prefetcher } = this.#parts;
    step.begin(now);
    this.#handle(input);
    this.#peerRequests.retryDeferred();
    prefetcher.advance((path, reason) => worthPrefetching(this.#parts, path, reason));
    return step.out;
  }

  checkInvariants(_now: number): number {
    return checkEdge(this.#parts, this.#fetches, this.#reads);
  }

  #handle(input: EdgeInput): void {
    const { step, index, selector, readiness, neighbours, prefetcher, versionChecks } = this.#parts;
    switch (input.type) {
      case 'message':
        this.#onMessage(input.from, input.message);
        selector.onHeard(input.from);
        break;
      case 'peer-up':
        this.#onUp(input.peer);
        break;
      case 'peer-reset':
        this.#onReset(input.peer);
        break;
      case 'tick':
        this.#onTick();
        break;
      case 'start':
        this.#onStart(input.stored, input.copies, input.lastId);
        break;
      case 'await-tree':
        readiness.wait(input.call, () => step.resolve(input.call, 'await-tree', undefined));
        break;
      case 'cancel':
        readiness.cancel(input.call);
        selector.cancel(input.call);
        this.#reads.cancel(input.call);
        this.#queries.cancel(input.call);
        break;
      case 'stat':
      case 'list':
      case 'refresh':
      case 'purge':
        this.#queries.onQuery(input);
        break;
      case 'read':
      case 'open':
        this.#reads.onRead(input);
        break;
      case 'relay':
        this.#reads.onRelay(input.call, input.fetch, input.start);
        break;
      case 'delivered':
        this.#reads.get(input.read)?.onDelivered(input.offset, input.error);
        break;
      case 'begin-prefetch':
        this.#fetches.prefetch(input.info);
        break;
      case 'offered':
        selector.onOffered(input.from, input.request, input.transfer);
        break;
      case 'source-opened':
        this.#fetches.get(input.fetch)?.download.onOpened(input.info, input.digests);
        break;
      case 'piece-received':
        this.#fetches.get(input.fetch)?.download.onPiece(input.digest);
        break;
      case 'source-failed':
        this.#fetches.get(input.fetch)?.download.onSourceFailed(input.error, input.offset);
        break;
      case 'version-checked':
        versionChecks.onChecked(input.task, input);
        break;
      case 'write-failed':
        this.#fetches.get(input.fetch)?.onWriteFailed(input.error);
        break;
      case 'stored': {
        const fetch = this.#fetches.get(input.copy.id);
        if (fetch) fetch.onStored(input.copy);
        else keep(this.#parts, input.copy);
        break;
      }
      case 'spoiled':
        index.spoil(input.fetch, input.path);
        break;
      case 'read-began':
        index.onReadBegan(input.fetch, input.path);
        break;
      case 'read-ended':
        index.onReadEnded(input.fetch);
        break;
      case 'sampled':
        neighbours.onSampled(input.users, input.load);
        break;
      // A program that runs its own fetches reaches by these inputs the same parts that `Fetch` and `Download` call.
      case 'find-source':
        selector.find(input.fetch, input.want, input.fault, {
          call: input.call,
          found: (source) => step.resolve(input.call, 'find-source', source),
        });
        break;
      case 'described':
        step.resolve(input.call, 'described', admit(this.#parts, input.fetch, input.info));
        break;
      case 'fetch-ended':
        selector.end(input.fetch);
        break;
      case 'prefetch-ended':
        prefetcher.onEnded(input.path);
        break;
      default:
        assertNever(input, 'input of DemandDelivery');
    }
  }

  /** A message from the wrong kind of node is ignored. `Replica` takes a tree only from the server that it follows. */
  #onMessage(from: PeerId, message: MirrorMessage): void {
    const { step, replica, neighbours, hints, selector, rechecks } = this.#parts;
    switch (message.type) {
      case 'roster':
        if (!replica.isServer(from)) return;
        replica.onRoster(from, message.ready);
        neighbours.onRoster(from, message.edges);
        rechecks.sendOwed();
        break;
      case 'update':
        this.#onUpdate(from, message);
        break;
      case 'health':
        if (replica.isServer(from)) rechecks.onHealth(from, message.mounts);
        break;
      case 'rechecked':
        rechecks.onRechecked(from, message.id);
        break;
      case 'changed':
        if (isEdge(from)) this.#queries.onChanged(message);
        break;
      case 'tree-part':
        if (replica.onPart(from, message)) this.#reconcile();
        break;
      case 'current':
        if (replica.isServer(from) && !this.#reconciled) this.#reconcile();
        break;
      case 'claim':
        if (isEdge(from)) step.send(from, selector.claims.decide(from, message), 'urgent');
        break;
      case 'claim-reply':
        selector.onClaimReply(from, message);
        break;
      case 'hello':
        if (isEdge(from)) neighbours.onHello(from, message.id);
        break;
      case 'hello-reply':
        neighbours.onReply(from, message);
        break;
      case 'have':
        if (isEdge(from)) for (const file of message.files) hints.add(from, file);
        break;
      case 'dropped':
        hints.remove(from, message.path);
        break;
      case 'fetch':
        if (isEdge(from)) this.#peerRequests.onFetch(from, message);
        break;
      case 'refuse':
        if (!isEdge(from)) return;
        hints.remove(from, message.path);
        selector.onRefuse(from, message.id);
        break;
      // A `file` heads a transfer, and arrives as `offered`. The others are not meant for an edge.
      case 'file':
      case 'join':
      case 'follow':
      case 'next-part':
      case 'recheck':
      case 'lease-request':
      case 'lease-grant':
      case 'lease-release':
        break;
      default:
        assertNever(message, 'message of DemandDelivery');
    }
  }

  /**
   * A walk lists dists/, the repository is republished, and the walk lists pool/. The update then has half of the change.
   * So a replaced file is itself a sign of change, which holds until a later walk has confirmed the rest.
   */
  #onUpdate(server: PeerId, update: Message<'update'>): void {
    const { replica, prefetcher, generations, rechecks, index, hints, settings } = this.#parts;
    const couldMix = index.files + hints.size > 0;
    const changedMounts = new Set<MountId | undefined>();
    for (const [path, gone] of replica.onUpdate(server, update)) {
      prefetcher.onChange(path, dropIfOutdated(this.#parts, path));
      if (couldMix && gone?.kind === 'file' && isValidated(gone.version))
        changedMounts.add(mountOf(settings.mounts, path));
    }
    for (const mount of changedMounts) if (mount) generations.onChange(mount, 'another');
    rechecks.onTreeChanged();
  }

  #onStart(stored: TreeSnapshot | undefined, copies: readonly EdgeCopy[], lastId = 0): void {
    const { step, replica, readiness, settings } = this.#parts;
    replica.start(stored);
    if (stored) readiness.serveStoredAt(step.now + settings.leaseMs / 5);
    this.#fetches.lastId = copies.reduce((highest, { id }) => Math.max(highest, id), lastId);
    restore(this.#parts, copies);
  }

  #onTick(): void {
    const { step, readiness, replica, neighbours, selector } = this.#parts;
    readiness.tick(replica.anyServerAnswers);
    for (const part of [replica, neighbours, selector]) part.tick();
    step.runDue();
  }

  #onUp(peer: PeerId): void {
    if (!isEdge(peer)) return;
    this.#parts.neighbours.onUp(peer);
    this.#parts.index.announceAll(peer);
  }

  #onReset(peer: PeerId): void {
    const { replica, neighbours, hints, selector, rechecks } = this.#parts;
    if (replica.isServer(peer)) {
      const wasFollowed = replica.followedPeer === peer;
      replica.onReset(peer);
      rechecks.onReset(peer, wasFollowed);
    } else if (isEdge(peer)) neighbours.onReset(peer);
    hints.forget(peer);
    this.#peerRequests.forget(peer);
    selector.onSilent(peer);
  }

  /** Compares the whole store with a tree that a directory server has just sent or confirmed. */
  #reconcile(): void {
    const { index, prefetcher, replica, readiness } = this.#parts;
    this.#reconciled = true;
    for (const path of index.paths.sort()) {
      const reads = dropIfOutdated(this.#parts, path);
      if (reads > 0) prefetcher.onChange(path, reads);
    }
    prefetcher.onTree(replica.tree.entries());
    readiness.open();
  }
}

function isEdge(peer: PeerId): boolean {
  return kindOf(peer) === undefined;
}
