import type { NodeId } from '../../../core/adapters.js';
import { Fifo } from '../../../core/fifo.js';
import { Step } from '../../../core/step.js';
import { Leases } from '../../../link/leases.js';
import { MAX_TIMED_BACKLOG, PAGE_KEYS, SLICE_ENTRIES } from '../../limits.js';
import {
  type Copy,
  type Message,
  PROTOCOL_VERSION,
  type ProtocolMessage,
  revised,
  type Status,
  type TokenOwnerMessage,
} from '../../messages.js';
import { Entries } from '../memory/entries.js';
import { createPolicy } from '../memory/policies.js';
import type { Policy } from '../memory/policy.js';
import type { CacheCounters, TokenOwnerEffect, TokenOwnerResults } from '../outputs.js';
import type { Config } from '../settings.js';
import { FenceClock } from './fence-clock.js';
import { Peer } from './peer.js';
import { Ring } from './ring.js';
import { Routes } from './routes.js';

/** A message that has not left yet, so that what depends on its receiver can still be filled in. */
type Unsent = { -readonly [K in 'status' | 'copy']?: K extends 'copy' ? Copy : Status };

/** A busy node tells a peer its status again when this share of its entries has changed, or this many times in a lease. */
const STATUS_SHARE = 1 / 256;
const STATUSES_PER_LEASE = 200;

/** What the parts of one `TokenOwner` share: the present step, the view, the peers, and the way to send. */
export class Context<V = unknown, Job = unknown> extends Step<
  TokenOwnerMessage,
  TokenOwnerEffect<Job>,
  TokenOwnerResults<V>
> {
  readonly config: Config<V>;
  readonly policy: Policy;
  readonly entries: Entries<V>;
  readonly routes: Routes;
  readonly leases: Leases;
  readonly fences = new FenceClock();
  readonly self: Peer;
  readonly peers = new Map<NodeId, Peer>();
  /** A node is owner and holder at once. Its messages to itself wait here until the present handler is done. */
  readonly loopback = new Fifo<ProtocolMessage>();
  readonly counters: CacheCounters = {
    localHits: 0,
    peerHits: 0,
    loads: 0,
    sharedLoads: 0,
    misses: 0,
    expiredHits: 0,
    revocations: 0,
    forwards: 0,
    evictions: 0,
    uncachedReads: 0,
    writes: 0,
    writeWaitMs: 0,
    failedWrites: 0,
  };

  /** The latest failures of the node's adapters, by which it explains its own. */
  readonly troubles: { engine?: unknown; transport?: unknown } = {};

  startedAt = 0;
  /** When the view last changed, or a session last ended. */
  fleetChangedAt = Number.NEGATIVE_INFINITY;
  /** The latest time in which this process did not run, and so could hear nobody. */
  lastPause = { from: Number.NEGATIVE_INFINITY, to: Number.NEGATIVE_INFINITY };
  ring = new Ring({ epoch: '', number: 0, members: [] });
  /** The last few rings, oldest first. Each follows the one before, and `ring` follows the last. */
  recentRings: readonly Ring[] = [];
  /** Claims are for the keys that this many of the last changes of view have moved. */
  claimedChanges = 1;
  /** Whether this node is one of the ring's members. */
  joined = false;
  /** Whether owners may be waiting out an earlier view's `engineGraceMs`, though they answer. */
  overlapped = false;
  /** The node acts, as owner or as holder, only before this time. */
  activeUntil = Number.NEGATIVE_INFINITY;
  /** With a change feed: from this time on a commit may have gone unseen for too long, so no copy is served. */
  currentUntil = Number.POSITIVE_INFINITY;
  closing = false;
  /** When the parts next want to look over what is waiting. */
  sweepAt = Number.POSITIVE_INFINITY;
  readonly #withDrops: Peer[] = [];
  /** When this node last had a backlog: see `fleetDeadline`. */
  #backlogAt = Number.NEGATIVE_INFINITY;
  #step = 0;
  #ids = 0;

  constructor(config: Config<V>) {
    super();
    this.config = config;
    this.policy = createPolicy(config);
    this.entries = new Entries(this.policy, config.codec, config.maxEntries);
    this.routes = new Routes(this.entries);
    this.leases = new Leases(config.leaseMs);
    this.self = this.peer(config.id);
    this.self.protocol = PROTOCOL_VERSION;
  }

  /**
   * Whether this node keeps entries. Only a member may: an owner that restarts waits for the members to drop their
   * copies, and knows of nobody else, so a client that kept a copy could serve it after the next write.
   */
  get caching(): boolean {
    return this.joined && !this.closing;
  }

  /** False while a change feed cannot vouch for any copy. The node then neither uses one nor passes one on. */
  get isCurrent(): boolean {
    return this.config.maxLagMs === undefined || this.now < Math.min(this.currentUntil, this.activeUntil);
  }

  /** The time in which copies' expiries are given, since another node knows this one's uptime but not its clock. */
  get uptimeMs(): number {
    return this.now - this.startedAt;
  }

  /** Whether a message of this node to itself has yet to be delivered. */
  get hasMessageToSelf(): boolean {
    return this.self.dropped !== undefined || this.loopback.length > 0;
  }

  /** The share of memory that one round of evictions frees: the gap between the paper's two watermarks. */
  get watermarkGap(): number {
    return Math.min(1 / 512, SLICE_ENTRIES / Math.max(1, this.entries.size));
  }

  override begin(now: number): void {
    super.begin(now);
    this.#step++;
  }

  nextId(): number {
    return ++this.#ids;
  }

  wake(at: number): void {
    if (at < this.sweepAt) this.sweepAt = at;
  }

  /**
   * Returns a function that does a slice of `work` now, and sees to it that further slices follow, with pauses between
   * them, for as long as `work` returns true.
   */
  inSlices(work: () => boolean): () => void {
    let scheduled = false;
    const slice = (): void => {
      if (!work() || scheduled) return;
      scheduled = true;
      this.after(this.config.slices.pauseMs, () => {
        scheduled = false;
        slice();
      });
    };
    return slice;
  }

  peer(id: NodeId): Peer {
    let peer = this.peers.get(id);
    if (!peer) {
      peer = new Peer(id);
      this.routes.open(peer);
      this.peers.set(id, peer);
    }
    return peer;
  }

  forget(peer: Peer): void {
    this.peers.delete(peer.id);
    this.routes.close(peer);
  }

  ownerOf(key: string): Peer | undefined {
    const member = this.ring.ownerOf(key);
    return member && this.peer(member.id);
  }

  /** The end of this node's lease from `owner`, or of its view if that comes first. */
  leasedUntil(owner: Peer): number {
    if (owner !== this.self) return Math.min(this.activeUntil, owner.lease.until);
    return this.joined ? this.activeUntil : Number.NEGATIVE_INFINITY;
  }

  /** Whether any request may go to `owner`. */
  isReady(owner: Peer, now = this.now): boolean {
    return now < this.leasedUntil(owner) && owner.member && owner.view === this.ring.id && !owner.claiming;
  }

  /** Whether a request for `key` may go to its owner. While a change of view spreads, only the keys that it moves wait. */
  isReadyFor(owner: Peer, key: string): boolean {
    if (this.isReady(owner)) return true;
    const rings = this.#ringsBetween(owner, this.now);
    return rings !== undefined && !this.ring.hasMovedSince(rings, key);
  }

  /**
   * The rings in which a key must have had `owner` too, for a request to go there now. Undefined if none may.
   *
   * An owner that is behind has yet to pass through them. If the key moved away in one and back in the next, it would grant
   * the request and then forget this holder. One that is ahead drops a request for a key that it has lost, and this node
   * asks again when it sees that view.
   */
  #ringsBetween(owner: Peer, now: number): readonly Ring[] | undefined {
    const { view, member, claiming } = owner;
    if (view === undefined || !member || now >= this.leasedUntil(owner)) return undefined;
    const claimed = claiming ? this.recentRings.slice(-this.claimedChanges) : [];
    if (view === this.ring.id || this.ring.stepsTo(view) > 0) return claimed;
    const index = this.recentRings.findIndex(({ id }) => id === view);
    return index < 0 ? undefined : this.recentRings.slice(Math.min(index, this.recentRings.length - claimed.length));
  }

  /** Whether `owner` is ready, or is kept from it only by a change of view that is under way. */
  #isInTouch(owner: Peer, now = this.now): boolean {
    return this.isReady(owner, now) || this.#ringsBetween(owner, now) !== undefined;
  }

  /** Whether `owner` is ready, and has not let a request for a lease go unanswered for longer than a reader would wait. */
  isResponsive(owner: Peer): boolean {
    const { now, config } = this;
    return (
      this.isReady(owner) &&
      (now < owner.heardAt + config.quietMs || owner === this.self || now < this.silentSince(owner) + config.quietMs)
    );
  }

  /** Records when this node began to wait for a peer that is not ready, unless a wait is already under way. */
  startWaitingFor(peer: Peer | undefined): void {
    if (peer && !this.#isInTouch(peer)) peer.awaitedSince ??= this.#unansweredSince(peer, this.now);
  }

  /**
   * From when `owner` counts as unreachable, unless it is heard from before. A pause of this node starts the wait again, but
   * only if the wait was not over already.
   */
  silentFrom(owner: Peer | undefined, now = this.now): number {
    const { ownerTimeoutMs, peers } = this.config;
    // With a fixed list, nobody takes over the keys of a member that has said goodbye, so there is nothing to wait for.
    if (owner?.departed && peers && !this.#isInTouch(owner, now)) return now;
    const at = (owner ? this.#awaitedSince(owner, now) : this.startedAt) + ownerTimeoutMs;
    return at > this.lastPause.from ? Math.max(at, this.lastPause.to + ownerTimeoutMs) : at;
  }

  /**
   * Since when this node has waited in vain for `owner`, or for the engine. Its own pauses do not count: a process that
   * wakes after a minute has not been ignored for that long.
   */
  silentSince(owner: Peer | undefined): number {
    const { now, activeUntil } = this;
    let since = owner ? this.#awaitedSince(owner, now) : this.fleetChangedAt;
    if (now >= activeUntil && Number.isFinite(activeUntil)) since = Math.min(since, activeUntil - this.config.leaseMs);
    return Math.max(since, this.startedAt, this.lastPause.to);
  }

  /** When a write that began `since` then fails, unless `owner` is heard from before. */
  writeDeadline(owner: Peer | undefined, since: number): number {
    this.startWaitingFor(owner);
    return Math.min(Math.max(since, this.heardAt(owner)), this.silentSince(owner)) + this.config.timeoutMs;
  }

  /**
   * When a call that began `since` then ends, even if its owner keeps answering. Each change of the fleet can make a call
   * start again, so without this it could wait for as long as members come and go. An outage of the engine counts too: it can
   * leave a change unfinished for the whole of `engineGraceMs`.
   */
  churnDeadline(since: number): number {
    const changing = this.overlapped || this.fleetChangedAt > since || this.troubles.engine !== undefined;
    return changing ? this.#longestWaitFrom(since) : Number.POSITIVE_INFINITY;
  }

  /**
   * When a write ends that has waited for nothing but the fleet `since` then. Otherwise a silent holder, a lossy link and a silent
   * owner could each add their own wait. `backlog` is how many requests this node has out: many take their time in a healthy fleet.
   */
  fleetDeadline(since: number, backlog: number): number {
    if (backlog > MAX_TIMED_BACKLOG) this.#backlogAt = this.now;
    return this.#longestWaitFrom(Math.max(since, this.#backlogAt));
  }

  #longestWaitFrom(since: number): number {
    const { timeoutMs, leaseMs, sweepGapMs } = this.config;
    return since + timeoutMs + leaseMs - sweepGapMs;
  }

  /** Counts a write that has what it needs from the fleet. */
  countWrite(since: number): void {
    this.counters.writes++;
    this.counters.writeWaitMs += this.now - since;
  }

  #awaitedSince(peer: Peer, now: number): number {
    return (this.#isInTouch(peer, now) ? undefined : peer.awaitedSince) ?? this.#unansweredSince(peer, now);
  }

  #unansweredSince(peer: Peer, now: number): number {
    return Math.max(this.leases.askedAt(peer.id) ?? now, peer.heardAt, peer.listedAt);
  }

  /** Whether every member has announced the present view, so that none can act in an earlier one any more. */
  get allHaveView(): boolean {
    return this.ring.members.every(({ id }) => {
      const peer = this.peers.get(id);
      return peer?.member === true && peer.view === this.ring.id;
    });
  }

  hasSettled(id: NodeId): boolean {
    const peer = this.peers.get(id);
    return peer?.member === true && peer.settledView === this.ring.id;
  }

  heardAt(owner: Peer | undefined): number {
    return owner === this.self && this.isReady(owner) ? this.now : (owner?.heardAt ?? Number.NEGATIVE_INFINITY);
  }

  /**
   * If a caller has waited `since` then without a word from `owner`, renews the lease early to learn whether it is
   * alive.
   */
  probeIfQuiet(owner: Peer | undefined, since: number): void {
    if (!owner || this.now < Math.max(since, this.heardAt(owner)) + this.config.quietMs) return;
    this.leases.probe(this.now, owner.id, this.out);
  }

  /** Whether a reader that began `since` then should stop waiting for the owner. If not, a sweep will ask again. */
  hasWaitedTooLong(owner: Peer | undefined, since: number): boolean {
    this.startWaitingFor(owner);
    const unheardAt = Math.max(since, this.heardAt(owner)) + this.config.ownerTimeoutMs;
    const at = Math.min(unheardAt, this.silentFrom(owner), this.churnDeadline(since));
    if (this.now < at) this.wake(at);
    return this.now >= at;
  }

  /** Sends a message to a peer, which may be this node itself. */
  tell(to: Peer, message: ProtocolMessage): void {
    if (this.#prepare(to, message)) this.send(to.id, message);
  }

  /** Sends a message that takes tokens back. No renewal of the peer's lease can overtake it. */
  sendRevocation(to: Peer, message: ProtocolMessage): void {
    if (this.#prepare(to, message)) this.leases.revoke(to.id, message, this.out);
  }

  /** Tells an owner that this node has given up its token for `key`. */
  sendDropped(to: Peer, key: string, cause: Message<'dropped'>['cause']): void {
    if (to.dropped && (to.dropped.cause !== cause || to.dropped.keys.length >= PAGE_KEYS)) this.#flushDrops(to);
    if (!to.dropped) this.#withDrops.push(to);
    to.dropped ??= { cause, keys: [] };
    to.dropped.keys.push(key);
  }

  flushAllDrops(): void {
    for (let peer = this.#withDrops.pop(); peer; peer = this.#withDrops.pop()) this.#flushDrops(peer);
  }

  /** Notes the status that a peer's message carries. */
  hearStatus(from: Peer, status: Status): void {
    from.status = status;
    from.statusAt = this.now;
    from.uptimeOffsetMs = status.uptimeMs - this.uptimeMs;
  }

  /** Whether this node's status may have changed enough since `peer` last had it. */
  isStatusDue(peer: Peer): boolean {
    const { entries } = this;
    if (this.policy.alwaysSendsStatus) return peer === this.self || peer.toldInStep !== this.#step;
    const changed = entries.changes - peer.toldChanges > entries.size * STATUS_SHARE;
    return changed || this.now - peer.toldAt >= this.config.leaseMs / STATUSES_PER_LEASE;
  }

  /** This node's status, which `peer` then counts as having. */
  statusFor(peer: Peer): Status {
    peer.toldInStep = this.#step;
    peer.toldAt = this.now;
    peer.toldChanges = this.entries.changes;
    return this.#status();
  }

  #status(): Status {
    const { entries, config, now, uptimeMs } = this;
    if (!this.caching) return { uptimeMs, room: -1, idleMs: 0, weight: 0 };
    // With a limit in bytes, room for less than a usual entry is no room.
    const bytes = entries.bytes * (1 + 0.99 / Math.max(1, entries.size));
    const room = 1 - Math.max(entries.size / config.maxEntries, bytes / config.maxBytes);
    const victim = room > this.watermarkGap ? undefined : entries.victim(now);
    if (victim === undefined) return { uptimeMs, room, idleMs: 0, weight: 0 };
    return { uptimeMs, room: 0, idleMs: entries.idleMsOf(now, victim), weight: entries.weightOf(victim) };
  }

  /** Returns whether the message must go over the link. */
  #prepare(to: Peer, message: ProtocolMessage): boolean {
    if (to.dropped) this.#flushDrops(to);
    if (to === this.self) {
      this.loopback.push(message);
      return false;
    }
    const unsent = message as Unsent;
    if (this.isStatusDue(to)) unsent.status = this.statusFor(to);
    const { copy } = unsent;
    if (copy) unsent.copy = revised(copy, copy.expiresAt + to.uptimeOffsetMs, copy.idleMs, copy.forwarded);
    return true;
  }

  #flushDrops(to: Peer): void {
    const { dropped } = to;
    to.dropped = undefined;
    if (dropped) this.tell(to, { type: 'dropped', keys: dropped.keys, cause: dropped.cause });
  }
}
