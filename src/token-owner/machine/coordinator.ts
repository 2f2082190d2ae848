import type { NodeId } from '../../core/adapters.js';
import { lessDrift } from '../../link/leases.js';
import { type Message, PROTOCOL_VERSION } from '../messages.js';
import type { Context } from './fleet/context.js';
import type { Peer } from './fleet/peer.js';
import { Ring } from './fleet/ring.js';
import { Vouches } from './fleet/vouches.js';
import type { Holder } from './holder/holder.js';
import { Migration } from './holder/migration.js';
import type { PurgeCalls } from './holder/purge-calls.js';
import type { Watches } from './holder/watches.js';
import type { FleetView } from './inputs.js';
import type { Owner } from './owner/owner.js';

/** Requests wait for an owner that is more than this many views behind. */
const MAX_RECENT_RINGS = 8;

interface Roles<V, Job> {
  readonly owner: Owner;
  readonly holder: Holder<V, Job>;
  readonly purgeCalls: PurgeCalls;
  readonly watches: Watches;
}

/** Keeps a node's roles in step with the fleet: its views, its sessions, and which peers are ready for requests. */
export class Coordinator<V, Job> {
  readonly migration: Migration<V, Job>;
  readonly vouches: Vouches;
  readonly #context: Context<V, Job>;
  readonly #roles: Roles<V, Job>;
  /** Members whose fixed list is not this node's. While there is one, any key may have two owners. */
  readonly #dissenters = new Set<NodeId>();
  #view: FleetView | undefined;
  /** The incarnation as which this node was last a member. */
  #incarnation: string | undefined;
  /** Whether every peer has been told that this node has settled in the present view. */
  #announced = false;
  #awaitingSettled: { readonly call: number; readonly until: number }[] = [];

  constructor(context: Context<V, Job>, roles: Roles<V, Job>) {
    this.#context = context;
    this.#roles = roles;
    this.migration = new Migration(context, roles.holder);
    this.vouches = new Vouches(context);
  }

  onView(view: FleetView): void {
    const context = this.#context;
    const previous = this.#view;
    const previousRing = context.ring;
    const same = view.members === previous?.members && view.number === previous.number && view.epoch === previous.epoch;
    const ring = same ? previousRing : new Ring(view);
    for (const peer of context.peers.values()) this.noteLapse(peer);
    this.#view = view;
    const changed = ring.id !== previousRing.id || view.joined !== context.joined;
    if (changed) {
      const rejoined = this.#noteIncarnation(view);
      const relation = previous && !rejoined && ring.id !== previousRing.id ? ring.follows(previousRing) : 'unrelated';
      context.ring = ring;
      context.recentRings =
        relation === 'unrelated' ? [] : [...context.recentRings, previousRing].slice(-MAX_RECENT_RINGS);
      context.joined = view.joined;
      this.#changeView(relation === 'unrelated' ? undefined : previousRing, relation === 'next', previous);
    }
    if (context.overlapped) context.fleetChangedAt = context.now;
    context.overlapped = view.overlapped === true;
    this.#roles.owner.gracePeriod.onRenewal(view.trusted, context.overlapped, changed);
    this.vouches.onView(view, changed);
    this.#updateActivity();
    // The keys of an expelled member may be free at once.
    if (changed) this.#roles.owner.resume();
  }

  onVouch(from: Peer, vouch: Message<'vouch'>): void {
    const context = this.#context;
    this.vouches.onVouch(from, vouch);
    if (this.vouches.until <= context.activeUntil) return;
    for (const peer of context.peers.values()) this.noteLapse(peer);
    this.#updateActivity();
  }

  onPeerView(from: Peer, { view, member, protocol = 1 }: Message<'view'>): void {
    const context = this.#context;
    from.view = view;
    from.member = member;
    from.protocol = protocol;
    from.departed = false;
    const differs = view !== context.ring.id;
    if (!context.config.peers) {
      const behind = context.ring.stepsTo(view) < 0;
      if (differs && !behind) context.emit({ type: 'view-doubted' });
    } else {
      if (differs) context.emit({ type: 'peers-differ', peer: from.id });
      this.#setDissent(from.id, differs && member);
    }
    if (from.toldSettledView !== context.ring.id) this.#announced = false;
  }

  onSettled(from: Peer, view: string): void {
    from.settledView = view;
    if (this.#roles.owner.gracePeriod.check()) this.#roles.owner.resume();
    this.#checkAwaitingSettled();
  }

  onPeerUp(peer: Peer): void {
    if (peer.toldSettledView !== this.#context.ring.id) this.#announced = false;
  }

  onPeerReset(peer: Peer, closed: boolean): void {
    const context = this.#context;
    const member = context.ring.has(peer.id);
    peer.departed ||= closed;
    this.#endSession(peer);
    // A listed member that falls silent may still be running with its own list.
    if (closed || !member) this.#setDissent(peer.id, false);
    this.#roles.holder.resume();
    this.#checkAwaitingSettled();
    if (member) return;
    context.leases.release(peer.id);
    context.forget(peer);
  }

  /** Call before anything that may renew a lease, so that `update` sees that the peer has become ready again. */
  noteLapse(peer: Peer): void {
    if (peer.wasReady && !this.#context.isReady(peer)) peer.wasReady = false;
  }

  /** Works out what may be served under the peer's lease, and sends what was waiting for it to be ready. */
  update(peer: Peer): void {
    const context = this.#context;
    const until = context.caching ? context.leasedUntil(peer) : Number.NEGATIVE_INFINITY;
    context.entries.setServableUntil(peer.route, Math.min(until, context.currentUntil));
    context.startWaitingFor(peer);
    if (peer.wasReady || !context.isReady(peer)) return;
    peer.wasReady = true;
    peer.awaitedSince = undefined;
    peer.heardAt = context.now;
    this.#roles.holder.resume(peer);
    this.#roles.purgeCalls.resume();
    this.#roles.watches.resume();
  }

  /** Tells each peer this node's view, and that it has settled in it, as soon as that is true. Runs after every input. */
  announce(): void {
    if (this.#announced || !this.#view) return;
    const context = this.#context;
    const view = context.ring.id;
    const peers = [...context.peers.values()];
    for (const peer of peers) {
      if (peer.toldView === view) continue;
      peer.toldView = view;
      // Joining or leaving changes whether this node has room.
      peer.toldAt = Number.NEGATIVE_INFINITY;
      context.tell(peer, {
        type: 'view',
        view,
        member: context.joined,
        fenceClock: context.fences.read(context.now),
        protocol: PROTOCOL_VERSION,
        feed: context.config.maxLagMs === undefined ? undefined : context.config.valueVersion,
      });
    }
    this.migration.advance();
    this.#announced = true;
    const { done } = this.migration;
    for (const peer of peers) {
      if (peer.toldSettledView === view) continue;
      if (!done || peer.claiming === 'unsent') this.#announced = false;
      else {
        peer.toldSettledView = view;
        context.tell(peer, { type: 'status', fenceClock: context.fences.read(context.now) });
        context.tell(peer, { type: 'settled', view });
      }
    }
  }

  awaitSettled(call: number): void {
    const until = this.#context.now + this.#context.config.leaseMs;
    this.#awaitingSettled.push({ call, until });
    this.#checkAwaitingSettled();
  }

  stopCaching(): void {
    const context = this.#context;
    if (context.closing) return;
    context.closing = true;
    for (const peer of context.peers.values()) {
      // The next message must say that this node has no room any more.
      peer.toldAt = Number.NEGATIVE_INFINITY;
      this.update(peer);
    }
  }

  sweep(): void {
    this.vouches.askIfDue();
    this.#checkAwaitingSettled();
  }

  #changeView(previous: Ring | undefined, direct: boolean, previousView: FleetView | undefined): void {
    const context = this.#context;
    const { owner, holder, purgeCalls, watches } = this.#roles;
    for (const { id } of context.ring.members) {
      const peer = context.peer(id);
      if (peer !== context.self) peer.lease = context.leases.hold(context.now, id, context.out);
    }
    if (!previous && previousView) {
      // This node forgets all its holders, so each of them must forget what it has from here.
      for (const peer of context.peers.values()) {
        if (peer === context.self) continue;
        context.resetPeer(peer.id);
        this.#endSession(peer);
      }
    }
    const relayed = owner.onViewChange(previous);
    // Nobody waits for a node that is not a member.
    const aLeaseOn = context.now + lessDrift(context.config.leaseMs);
    const awaitedUntil = previousView?.joined ? Math.min(context.activeUntil, aLeaseOn) : Number.NEGATIVE_INFINITY;
    this.migration.begin(previous, direct, awaitedUntil, relayed);
    purgeCalls.onViewChange();
    watches.forgotten((key) => !previous?.hasSameOwner(context.ring, key));
    for (const peer of context.peers.values()) peer.wasReady = false;
    this.#announced = false;
    this.announce();
    holder.resume();
  }

  /**
   * Returns whether this node has come back after being removed. It must then end its sessions: the keys that it had were
   * taken over on the ground that its leases were over. A holder that has yet to see the removal still has their tokens, and
   * would use them again if this node renewed its lease.
   */
  #noteIncarnation({ joined, members }: FleetView): boolean {
    if (!joined) return false;
    const earlier = this.#incarnation;
    this.#incarnation = members.find(({ id }) => id === this.#context.self.id)?.incarnation;
    return earlier !== undefined && earlier !== this.#incarnation;
  }

  #endSession(peer: Peer): void {
    const { owner, holder, purgeCalls, watches } = this.#roles;
    peer.endSession();
    this.#context.entries.setServableUntil(peer.route, Number.NEGATIVE_INFINITY);
    owner.sessions.onReset(peer);
    holder.onReset(peer);
    purgeCalls.onReset(peer);
    watches.forgotten((_key, askedOf) => askedOf === peer);
    this.#announced = false;
  }

  #setDissent(id: NodeId, dissents: boolean): void {
    if (dissents === this.#dissenters.has(id)) return;
    if (dissents) this.#dissenters.add(id);
    else this.#dissenters.delete(id);
    for (const peer of this.#context.peers.values()) peer.wasReady = false;
    this.#updateActivity();
    this.#roles.holder.purge(undefined);
  }

  #updateActivity(): void {
    const context = this.#context;
    const { owner } = this.#roles;
    const never = Number.NEGATIVE_INFINITY;
    const wasActive = owner.gracePeriod.active;
    const until = Math.max(this.#view?.validUntil ?? never, this.vouches.until);
    context.activeUntil = this.#dissenters.size > 0 ? never : until;
    context.leases.limitGrants(context.now, context.joined ? context.activeUntil : never, context.out);
    for (const peer of context.peers.values()) this.update(peer);
    if (owner.gracePeriod.check() || !wasActive) owner.resume();
    // If the view has just ended, a sweep must tell the application that its borrowed tokens are lost.
    if (context.activeUntil <= context.now) context.wake(context.now);
  }

  #checkAwaitingSettled(): void {
    if (this.#awaitingSettled.length === 0) return;
    const context = this.#context;
    const { ring, now } = context;
    // A member that has gone on to a later view, or has closed, has no more use for this node either.
    const done = ring.members.every(({ id }) => context.hasSettled(id) || !context.peer(id).view);
    this.#awaitingSettled = this.#awaitingSettled.filter(({ call, until }) => {
      if (done || now >= until) context.resolve(call, 'await-settled', undefined);
      else context.wake(until);
      return !done && now < until;
    });
  }
}
