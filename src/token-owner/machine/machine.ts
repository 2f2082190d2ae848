import { assertNever } from '../../core/assert.js';
import { earlier, type Machine } from '../../core/machine.js';
import { isLeaseMessage } from '../../link/leases.js';
import type { ProtocolMessage, TokenOwnerMessage } from '../messages.js';
import type { ChangeFeedHealth } from './changes/feed-io.js';
import { Follower } from './changes/follower.js';
import { Coordinator } from './coordinator.js';
import { Context } from './fleet/context.js';
import { conditionOf, healthOfPeers } from './fleet/health.js';
import { livenessOf, type MemberLiveness } from './fleet/liveness.js';
import type { Peer } from './fleet/peer.js';
import { Placement } from './fleet/placement.js';
import { Holder } from './holder/holder.js';
import { PurgeCalls } from './holder/purge-calls.js';
import { HolderShortPath } from './holder/short-path.js';
import { Watches } from './holder/watches.js';
import type { FleetView, TokenOwnerInput } from './inputs.js';
import { checkInvariants } from './invariants.js';
import type { Entries } from './memory/entries.js';
import type { CacheCondition, CacheCounters, PeerHealth, TokenOwnerOutput } from './outputs.js';
import { Owner } from './owner/owner.js';
import { Config, type TokenOwnerSettings } from './settings.js';

/**
 * The protocol of the coherent fleet cache, as a pure state machine. `createCache` wraps it for applications.
 *
 * Every node plays two roles. As the owner of its share of the keys it grants read and write tokens, and as a holder it
 * serves the copies for which it has a token, while its lease from their owner runs. See docs/protocols/token-owner.md.
 */
export class TokenOwner<V = unknown, Job = unknown>
  implements Machine<TokenOwnerInput<V, Job>, TokenOwnerOutput<Job, V>>
{
  readonly kind = 'cache';
  readonly #context: Context<V, Job>;
  readonly #entries: Entries<V>;
  readonly #owner: Owner;
  readonly #holder: Holder<V, Job>;
  readonly #shortPath: HolderShortPath<V, Job>;
  readonly #purgeCalls: PurgeCalls;
  readonly #watches: Watches;
  readonly #coordinator: Coordinator<V, Job>;
  readonly #follower: Follower<V, Job> | undefined;
  #sweptAt = Number.NEGATIVE_INFINITY;
  /** When the node began to close, or did its last slice of that. */
  #handedOffAt = Number.NEGATIVE_INFINITY;

  constructor(options: TokenOwnerSettings<V>) {
    const context = new Context<V, Job>(Config.of(options));
    const placement = new Placement(context);
    this.#context = context;
    this.#entries = context.entries;
    this.#purgeCalls = new PurgeCalls(context, () => this.#holder.states.byKey.size);
    this.#watches = new Watches(context);
    this.#holder = new Holder(context, placement, () => this.#purgeCalls.start(undefined, undefined));
    this.#owner = new Owner(context, placement, this.#holder.callbacks);
    this.#shortPath = new HolderShortPath(context, this.#holder, this.#owner.shortPath);
    this.#coordinator = new Coordinator(context, {
      owner: this.#owner,
      holder: this.#holder,
      purgeCalls: this.#purgeCalls,
      watches: this.#watches,
    });
    const { maxLagMs } = context.config;
    if (maxLagMs) this.#follower = new Follower(context, maxLagMs, (peer) => this.#coordinator.update(peer));
  }

  get deadline(): number | undefined {
    const sweepAt = this.#nextSweepAt();
    const { leases, deadline } = this.#context;
    return earlier(earlier(leases.deadline, deadline), sweepAt === Number.POSITIVE_INFINITY ? undefined : sweepAt);
  }

  /**
   * This node's copy, if it is certainly fresh: the one read without a `step`. With `unlessDue`, a copy that is due for a
   * refresh is withheld, so that the caller goes on to a `read`, which starts one.
   *
   * The entry's key is `prefix` followed by `key`. Giving the two apart saves joining them on every hit. A copy that lacks
   * one of `tags` is withheld too.
   */
  hit(now: number, key: string, unlessDue = false, prefix = '', tags?: readonly string[]): V | undefined {
    return this.#entries.hit(now, key, unlessDue, prefix, tags);
  }

  /** The keys that start with `prefix` and would hit. Steps may come between them, so `now` is asked for each. */
  cachedKeys(now: () => number, prefix = ''): IterableIterator<string> {
    return this.#entries.servableKeys(now, prefix);
  }

  /** False once every caller of a `load` has given up. If it has not begun, it may as well fail at once. */
  isAwaited(load: number): boolean {
    return this.#holder.loads.isAwaited(load) && !this.#follower?.isAbandoned(load);
  }

  step(now: number, input: TokenOwnerInput<V, Job>): readonly TokenOwnerOutput<Job, V>[] {
    const context = this.#context;
    if (now - context.now > context.config.quietMs) this.#noticePause(now);
    context.begin(now);
    if (!this.#follower?.intercept(input)) this.#handle(input);
    do {
      for (let message = context.loopback.shift(); message; message = context.loopback.shift()) {
        this.#receive(context.self, message);
      }
      this.#coordinator.migration.tokens.advance();
      this.#holder.copies.evictToLimits();
      this.#coordinator.announce();
      this.#follower?.advance();
      context.flushAllDrops();
    } while (context.loopback.length > 0);
    return context.out;
  }

  stats(now: number): CacheCounters &
    CacheCondition & {
      entries: number;
      bytes: number;
      owedInvalidations: number;
      peers: PeerHealth[];
      changes?: ChangeFeedHealth;
    } {
    const context = this.#context;
    const { counters, entries, routes } = context;
    const peers = healthOfPeers(context, now);
    const changes = this.#follower?.health(now);
    // Entries that only wait to be removed are left out, at the average size.
    const live = Math.max(
      0,
      entries.size - routes.count('purged') - routes.count('discarded') - entries.tags.purgedCount,
    );
    return {
      ...counters,
      localHits: counters.localHits + entries.hits,
      ...(changes && { changes }),
      entries: live,
      bytes: Math.round((entries.bytes * live) / Math.max(1, entries.size)),
      owedInvalidations: this.#holder.writes.owing.size + this.#purgeCalls.owed,
      peers,
      ...conditionOf(context, now, peers, this.#owner.gracePeriod.settled, changes),
    };
  }

  /** Which members answer this node and which do not, for whoever makes its views. */
  liveness(now: number): MemberLiveness {
    return livenessOf(this.#context, now);
  }

  checkInvariants(_now: number): number {
    return checkInvariants(this.#context, this.#owner, this.#holder);
  }

  #handle(input: TokenOwnerInput<V, Job>): unknown {
    const context = this.#context;
    const holder = this.#holder;
    const shortPath = this.#shortPath;
    const coordinator = this.#coordinator;
    switch (input.type) {
      case 'message':
        return this.#onMessage(context.peer(input.from), input.message);
      case 'read':
        return shortPath.read(input) || holder.read(input);
      case 'loaded':
        return shortPath.loaded(input) || holder.endLoad(input);
      case 'load-failed':
        return holder.endLoad(input);
      case 'put':
        return shortPath.put(input) || holder.write(input);
      case 'borrow':
        return holder.write(input);
      case 'commit':
      case 'give-back':
        return coordinator.migration.tokens.hold(input) || holder.endBorrowing(input);
      case 'purge':
        return this.#purgeCalls.start(input.call, input.tag);
      case 'watch':
        return this.#watches.watch(input.call, input.key);
      case 'unwatch':
        return this.#watches.unwatch(input.key);
      case 'locate':
        return this.#watches.locate(input.call, input.key, holder.explain(input.key));
      case 'cancel':
        holder.cancel(input.call);
        return this.#purgeCalls.cancel(input.call);
      case 'stop-caching':
        this.#handedOffAt = context.now;
        return coordinator.stopCaching();
      case 'hand-on':
        return this.#handOff(input.call);
      case 'await-settled':
        return coordinator.awaitSettled(input.call);
      case 'start':
        return this.#start(input.wallTime);
      case 'view':
        return this.#onView(input.view);
      case 'trouble':
        context.troubles[input.adapter] = input.error;
        return undefined;
      case 'tick':
        context.leases.handle(context.now, input, context.out);
        context.runDue();
        return context.now >= this.#nextSweepAt() && this.#sweep();
      case 'peer-up':
        context.peer(input.peer).connectedAt = context.now;
        context.leases.handle(context.now, input, context.out);
        this.#owner.sessions.expireSessions();
        return coordinator.onPeerUp(context.peer(input.peer));
      case 'peer-reset':
        if (context.ring.has(input.peer)) context.fleetChangedAt = context.now;
        // The reset replaces the pending lease request, so first record when this node began to wait for the peer.
        context.startWaitingFor(context.peer(input.peer));
        context.leases.handle(context.now, input, context.out);
        return coordinator.onPeerReset(context.peer(input.peer), input.closed === true);
      default:
        return assertNever(input, 'input of TokenOwner');
    }
  }

  #onMessage(from: Peer, message: TokenOwnerMessage): void {
    const context = this.#context;
    this.#coordinator.noteLapse(from);
    if (!isLeaseMessage(message)) {
      if (message.status) context.hearStatus(from, message.status);
      this.#receive(from, message);
    } else if (message.type === 'lease-request') this.#owner.sessions.onLeaseRequest(from, message);
    else {
      context.leases.handle(context.now, { type: 'message', from: from.id, message }, context.out);
      this.#coordinator.update(from);
    }
    if (from.wasReady) from.heardAt = context.now;
  }

  #receive(from: Peer, message: ProtocolMessage): unknown {
    const context = this.#context;
    const owner = this.#owner;
    const holder = this.#holder;
    const shortPath = this.#shortPath;
    const coordinator = this.#coordinator;
    this.#follower?.onMessage(from, message);
    switch (message.type) {
      case 'read':
        return owner.shortPath.read(from, message) || owner.onRead(from, message);
      case 'write-request':
        return owner.shortPath.write(from, message) || owner.onWriteRequest(from, message);
      case 'released':
      case 'busy':
        coordinator.migration.inTransit.onMessage(from, message);
        return owner.onAnswer(from, message);
      case 'fetched':
      case 'forwarded':
        return owner.onAnswer(from, message);
      case 'dropped':
        return owner.onDropped(from, message);
      case 'master-returned':
        return owner.onMasterReturned(from, message);
      case 'loaded-copy':
        return owner.onLoadedCopy(from, message);
      case 'purge-request':
        return owner.onPurgeRequest(from, message);
      case 'purged':
        return owner.onPurged(from, message);
      case 'purged-in-use':
        return owner.notifyOfPurge(message.key);
      case 'claim':
        return owner.onClaim(from, message);
      case 'refresh-request':
        return owner.onRefreshRequest(from, message);
      case 'watch':
        return owner.onWatch(from, message);
      case 'locate':
        return owner.onLocate(from, message);

      case 'read-granted':
      case 'load-granted':
        return shortPath.granted(from, message) || holder.onAnswer(from, message);
      case 'write-granted':
        coordinator.migration.inTransit.onMessage(from, message);
        return holder.onAnswer(from, message);
      case 'fallback-granted':
      case 'miss':
        return holder.onAnswer(from, message);
      case 'fetch':
      case 'revoke':
        return holder.onCallback(from, message);
      case 'forward':
        return holder.callbacks.onForward(from, message);
      case 'promote':
        return holder.callbacks.onPromote(from, message);
      case 'purge':
        holder.purge(message.tag);
        return context.tell(from, { type: 'purged', ask: message.ask });
      case 'purge-done':
        return this.#purgeCalls.onDone(from, message.id);
      case 'refresh-answer':
      case 'delayed':
        return holder.onReply(from, message);
      case 'located':
        holder.onReply(from, message);
        return this.#watches.onLocated(message);
      case 'changed':
        return this.#watches.onChanged(from, message.key);

      case 'status':
        return context.fences.witness(context.now, message.fenceClock);
      case 'view':
        context.fences.witness(context.now, message.fenceClock);
        coordinator.onPeerView(from, message);
        return coordinator.update(from);
      case 'settled':
        return coordinator.onSettled(from, message.view);
      case 'vouch-request':
        return coordinator.vouches.onRequest(from, message);
      case 'vouch':
        return coordinator.onVouch(from, message);
      case 'claimed':
        coordinator.migration.onClaimed(from, message);
        return coordinator.update(from);
      case 'feed-role':
      case 'barrier':
      case 'barrier-passed':
        return undefined;
      default:
        return assertNever(message, 'message of TokenOwner');
    }
  }

  #onView(view: FleetView): void {
    const context = this.#context;
    const { ring } = context;
    for (const { id } of view.members) if (!ring.has(id)) context.peer(id).onListed(context.now);
    this.#coordinator.onView(view);
    if (context.ring.id !== ring.id) context.fleetChangedAt = context.now;
  }

  /** A step that comes long after the deadline shows that the process was not running. */
  #noticePause(now: number): void {
    const context = this.#context;
    if (now > (this.deadline ?? now) + context.config.quietMs) context.lastPause = { from: context.now, to: now };
  }

  #start(wallTime: number): void {
    const context = this.#context;
    const { peers, id } = context.config;
    context.startedAt = context.now;
    // A process often goes on loading code after it has made its cache. A tick that is due at once shows that as a pause.
    context.wake(context.now);
    context.fences.start(context.now, wallTime);
    context.leases.limitGrants(context.now, Number.NEGATIVE_INFINITY, context.out);
    if (!peers) return;
    const members = peers.map((peer) => ({ id: peer, incarnation: '' }));
    const validUntil = Number.POSITIVE_INFINITY;
    this.#coordinator.onView({ epoch: '', number: 0, members, joined: peers.includes(id), trusted: true, validUntil });
  }

  #handOff(call: number): void {
    const context = this.#context;
    const large = context.entries.size > context.config.slices.entries;
    const writing = [...this.#holder.states.byKey.values()].some(
      ({ writers, owner }) => writers.first && owner && context.now < context.silentFrom(owner),
    );
    const more =
      this.#coordinator.migration.handOffSlice() || writing || this.#owner.forwarding || this.#purgeCalls.underWay;
    // The caller asks again at once, so a node with further slices to do makes it wait for the pause between them.
    // A clock that has stood still through a slice is a test's fake one, on which the pause would never end.
    const pauses = more && large && context.now > this.#handedOffAt;
    this.#handedOffAt = context.now;
    if (pauses) context.after(context.config.slices.pauseMs, () => context.resolve(call, 'hand-on', true));
    else context.resolve(call, 'hand-on', more);
  }

  #nextSweepAt(): number {
    const { sweepAt, config } = this.#context;
    return Math.max(sweepAt, this.#sweptAt + config.sweepGapMs);
  }

  #sweep(): void {
    this.#sweptAt = this.#context.now;
    this.#context.sweepAt = Number.POSITIVE_INFINITY;
    this.#owner.sweep();
    this.#holder.sweep();
    this.#purgeCalls.sweep();
    this.#watches.sweep();
    this.#coordinator.sweep();
  }
}
