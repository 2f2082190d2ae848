import { CoveyError, show } from '../../../core/errors.js';
import { isLeaseMessage, lessDrift } from '../../../link/leases.js';
import type { ProtocolMessage } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { FleetView, TokenOwnerInput } from '../inputs.js';
import type { ChangeFeedHealth, FeedCommand } from './feed-io.js';
import { LaggingReads } from './lagging-reads.js';
import type { Barrier } from './peer-feed.js';
import { feedOf, ReaderRole } from './reader-role.js';

const BARRIERS_PER_MAX_LAG = 5;

/**
 * A node's part in following the source's changes. See docs/guide/change-feeds.md.
 *
 * The node asks its group's reader for a barrier a few times in `maxLagMs`. When one has passed, every commit from before
 * the node asked has been invalidated everywhere. A read that begins within `maxLagMs` of that asking may therefore have
 * whatever the protocol gives it, from any node. Any other read goes to its loader.
 *
 * Copies carry their group as their version, so a node never serves one that was stored under another mapping or none.
 */
export class Follower<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #maxLagMs: number;
  readonly #onProgress: (peer: Peer) => void;
  readonly #reader: ReaderRole;
  readonly #laggingReads: LaggingReads<V, Job>;
  /** By call, oldest first. */
  readonly #syncs = new Map<number, Barrier & { readonly cancelTimeout: () => void }>();
  #latest: Barrier = { ticket: 0, askedAt: 0 };
  #lastSyncTicket = 0;
  /** When this node asked for the latest barrier that has passed. */
  #currentAsOf: number | undefined;
  /** Barriers with lower tickets no longer count. */
  #firstTicket = 0;
  /** Undefined with a fixed list of members. */
  #view: FleetView | undefined;
  #due = false;

  /** `onProgress` must work out anew until when the copies from a peer may be served. */
  constructor(context: Context<V, Job>, maxLagMs: number, onProgress: (peer: Peer) => void) {
    this.#context = context;
    this.#maxLagMs = maxLagMs;
    this.#onProgress = onProgress;
    this.#reader = new ReaderRole(context);
    this.#laggingReads = new LaggingReads(context);
    context.currentUntil = Number.NEGATIVE_INFINITY;
  }

  /** Sees each input before the rest of the machine. Returns true if it has dealt with it. */
  intercept(input: TokenOwnerInput<V, Job> | FeedCommand): boolean {
    switch (input.type) {
      case 'read':
        if (this.#context.isCurrent) return false;
        this.#laggingReads.read(input);
        return true;
      case 'loaded':
      case 'load-failed':
        return this.#laggingReads.endLoad(input);
      case 'cancel':
        this.#laggingReads.cancel(input.call);
        this.#endSync(input.call);
        return false;
      case 'message':
        this.#due ||= isLeaseMessage(input.message);
        return false;
      case 'put':
        return false;
      case 'sync':
        this.#startSync(input.call);
        break;
      case 'feed-passed':
      case 'feed-failed':
        this.#reader.onOutcome(input);
        break;
      case 'view':
        this.#onView(input.view);
        break;
      case 'start':
        this.#askRegularly();
        break;
    }
    this.#due = true;
    return input.type === 'sync' || input.type === 'feed-passed' || input.type === 'feed-failed';
  }

  /** Sees each message, from a peer or from this node itself. */
  onMessage(from: Peer, message: ProtocolMessage): void {
    switch (message.type) {
      case 'view':
        feedOf(from).group = message.feed;
        break;
      case 'feed-role':
        feedOf(from).role = message.role;
        break;
      case 'barrier':
        feedOf(from).wanted = message;
        break;
      case 'barrier-passed':
        this.#onPassed(from, message);
        break;
      case 'located':
        if (message.id === feedOf(from).pinged) feedOf(from).answered = message.id;
        break;
      case 'claimed':
        break;
      default:
        return;
    }
    this.#due = true;
  }

  /** Does whatever has become possible. Runs after every input. */
  advance(): void {
    if (!this.#due) return;
    this.#due = false;
    const context = this.#context;
    const members = context.ring.members.map(({ id }) => context.peer(id));
    this.#reader.advance(members);
    this.#ask(members, context.config.valueVersion);
    if (this.#syncs.size > 0) this.#advanceSyncs(members);
  }

  /** Whether the load is one for reads that began while the feed lagged, and they have all given up. */
  isAbandoned(load: number): boolean {
    return this.#laggingReads.isAbandoned(load);
  }

  health(now: number): ChangeFeedHealth {
    const { currentUntil, startedAt } = this.#context;
    return {
      state: this.#currentAsOf === undefined ? 'starting' : now < currentUntil ? 'current' : 'lagging',
      lagMs: now - (this.#currentAsOf ?? startedAt),
      reading: this.#reader.role === 'reading',
      problem: this.#reader.problem,
    };
  }

  /**
   * A `sync` covers only the groups of its view's members. Suppose that this node is the last of its group, is removed, and
   * comes back with its copies: a `sync` may have finished meanwhile without it. So a node that may have been out of the
   * view begins afresh, with a new barrier, and as a reader with a new clear.
   */
  #onView(view: FleetView): void {
    const context = this.#context;
    const previous = this.#view;
    this.#view = view;
    if (previous?.epoch === view.epoch && previous.number === view.number && previous.joined === view.joined) return;
    if (context.joined && view.joined && context.now < context.activeUntil) return;
    context.currentUntil = Number.NEGATIVE_INFINITY;
    this.#firstTicket = this.#newTicket().ticket;
    this.#reader.stop('idle');
  }

  #newTicket(): Barrier {
    this.#latest = { ticket: this.#context.nextId(), askedAt: this.#context.now };
    return this.#latest;
  }

  #askRegularly(): void {
    this.#newTicket();
    this.#context.after(this.#maxLagMs / BARRIERS_PER_MAX_LAG, () => this.#askRegularly());
  }

  #ask(members: readonly Peer[], group: string | undefined): void {
    const reader = this.#reader.first(members, group, 'reading');
    if (!reader || feedOf(reader).asked === this.#latest.ticket) return;
    feedOf(reader).asked = this.#latest.ticket;
    this.#context.tell(reader, { type: 'barrier', ...this.#latest });
  }

  #onPassed(from: Peer, { ticket, askedAt }: Barrier): void {
    const context = this.#context;
    feedOf(from).passed = ticket;
    if (feedOf(from).group !== context.config.valueVersion || ticket < this.#firstTicket) return;
    // The time counts from the asking. The answer may have been delayed for any length of time, and says nothing of the
    // commits that came meanwhile.
    this.#currentAsOf = Math.max(askedAt, this.#currentAsOf ?? askedAt);
    context.currentUntil = this.#currentAsOf + lessDrift(this.#maxLagMs);
    this.#reader.problem = undefined;
    for (const peer of context.peers.values()) this.#onProgress(peer);
  }

  #startSync(call: number): void {
    const context = this.#context;
    const barrier = this.#newTicket();
    const cancelTimeout = context.after(context.config.timeoutMs, () => {
      this.#syncs.delete(call);
      context.reject(call, this.#syncFailure(barrier.ticket));
    });
    this.#lastSyncTicket = barrier.ticket;
    this.#syncs.set(call, { ...barrier, cancelTimeout });
  }

  #endSync(call: number): void {
    this.#syncs.get(call)?.cancelTimeout();
    this.#syncs.delete(call);
  }

  /**
   * A `sync` needs a barrier of every group, and so must know every group. A member may just have restarted with another
   * mapping, or admitted one in a view that this node has yet to see. So each must answer a message that was sent after
   * the call began: any such news comes before the answer. The message is `locate`, which nodes of every release answer.
   */
  #advanceSyncs(members: readonly Peer[]): void {
    const context = this.#context;
    const passedByGroup = new Map<string, number>();
    // After the engine has lost its record, a node that this view lacks may still be serving under the old one.
    let done = members.length > 0 && this.#view?.trusted !== false ? Number.POSITIVE_INFINITY : 0;
    for (const peer of members) {
      const feed = feedOf(peer);
      const ready = context.isReady(peer);
      if (ready && feed.pinged === feed.answered && feed.pinged < this.#lastSyncTicket) {
        feed.pinged = this.#lastSyncTicket;
        context.tell(peer, { type: 'locate', id: feed.pinged, key: '' });
      }
      done = Math.min(done, ready ? feed.answered : 0);
      if (feed.group) passedByGroup.set(feed.group, Math.max(feed.passed, passedByGroup.get(feed.group) ?? 0));
    }
    for (const [group, passed] of passedByGroup) {
      this.#ask(members, group);
      done = Math.min(done, passed);
    }
    // On a client, no member may have this node's feed. Then nothing is known to follow the source at all.
    if (!passedByGroup.has(context.config.valueVersion ?? '')) return;
    for (const [call, { ticket }] of this.#syncs) {
      if (ticket > done) break;
      this.#endSync(call);
      context.resolve(call, 'sync' as never, undefined as never);
    }
  }

  #syncFailure(ticket: number): CoveyError {
    const context = this.#context;
    const absent = context.ring.members.find(({ id }) => feedOf(context.peer(id)).answered < ticket);
    const cause = absent
      ? `the member ${show(absent.id)} did not answer.`
      : `the change feed did not catch up. ${this.#reader.problem ?? "See the errors of the fleet's members."}`;
    return new CoveyError('UNAVAILABLE', `could not sync within ${context.config.timeoutMs} ms: ${cause}`);
  }
}
