import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { FeedCommand, FeedEffect } from './feed-io.js';
import { PeerFeed } from './peer-feed.js';

/** After a failure a node rests for this share of a lease, and twice as long after each further one, up to a lease. */
const FIRST_REST_SHARE = 1 / 32;

export function feedOf(peer: Peer): PeerFeed {
  peer.feed ??= new PeerFeed();
  return peer.feed;
}

/**
 * Decides whether this node reads the feed for its group, and while it does, answers requests for barriers.
 *
 * Freshness does not depend on there being one reader: each begins with a clear and then sees every change, so its
 * barriers hold by themselves. The election only spares the source. A reader stays while others join, since a new one
 * would clear the cache.
 */
export class ReaderRole {
  role: Message<'feed-role'>['role'] = 'idle';
  problem: string | undefined;
  readonly #context: Context;
  #reading = 0;
  #barrierUnderWay = false;
  #restMs = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  /** The reachable member with the lowest id that has `role` in `group`. */
  first(members: readonly Peer[], group: string | undefined, role: PeerFeed['role']): Peer | undefined {
    let first: Peer | undefined;
    for (const peer of members) {
      const feed = feedOf(peer);
      if (feed.group !== group || feed.role !== role || !this.#context.isReady(peer)) continue;
      if (!first || peer.id < first.id) first = peer;
    }
    return first;
  }

  advance(members: readonly Peer[]): void {
    const context = this.#context;
    this.#elect(members);
    for (const peer of context.peers.values()) {
      const feed = feedOf(peer);
      if (feed.group === undefined || feed.toldRole === this.role) continue;
      feed.toldRole = this.role;
      context.tell(peer, { type: 'feed-role', role: this.role });
    }
    if (this.role !== 'reading' || this.#barrierUnderWay) return;
    // A request that comes from now on waits for the next barrier: a commit may lie between this one and that request.
    for (const peer of context.peers.values()) {
      const feed = feedOf(peer);
      feed.covered = feed.wanted;
      if (feed.wanted) this.#barrierUnderWay = true;
    }
    if (this.#barrierUnderWay) this.#emit('barrier');
  }

  onOutcome(outcome: Exclude<FeedCommand, { type: 'sync' }>): void {
    const context = this.#context;
    const { leaseMs } = context.config;
    if (outcome.reading !== this.#reading || this.role !== 'reading') return;
    if (outcome.type === 'feed-failed') {
      // While this node rests another tries, which helps if only this node is cut off from the source.
      this.problem = outcome.problem;
      this.stop('resting');
      this.#restMs = Math.min(leaseMs, 2 * this.#restMs || leaseMs * FIRST_REST_SHARE);
      context.after(this.#restMs, () => {
        this.role = 'idle';
      });
      return;
    }
    this.#barrierUnderWay = false;
    this.#restMs = 0;
    for (const peer of context.peers.values()) {
      const feed = feedOf(peer);
      if (!feed.covered) continue;
      context.tell(peer, { type: 'barrier-passed', ticket: feed.covered.ticket, askedAt: feed.covered.askedAt });
      if (feed.wanted === feed.covered) feed.wanted = undefined;
    }
  }

  /** Does nothing unless this node is reading. */
  stop(role: 'idle' | 'resting'): void {
    if (this.role !== 'reading') return;
    this.role = role;
    this.#barrierUnderWay = false;
    this.#emit('close');
  }

  #elect(members: readonly Peer[]): void {
    const context = this.#context;
    const { self } = context;
    const group = context.config.valueVersion;
    const reader = this.first(members, group, 'reading');
    if (!context.caching || (reader && reader.id < self.id)) this.stop('idle');
    if (context.closing) this.role = 'resting';
    if (this.role !== 'idle' || reader || this.first(members, group, 'idle') !== self) return;
    // A member that has yet to answer may be reading already.
    const connecting = members.some((peer) => !context.isReady(peer) && context.now < context.silentFrom(peer));
    if (connecting || this.first(members, group, undefined)) return;
    this.role = 'reading';
    this.#reading++;
    this.#emit('open');
  }

  #emit(action: FeedEffect['action']): void {
    const effect: FeedEffect = { type: 'feed', action, reading: this.#reading };
    this.#context.emit(effect as never);
  }
}
