import { PAGE_KEYS } from '../../limits.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Ring } from '../fleet/ring.js';
import { DISCARDED, isMoving, type Route } from '../fleet/routes.js';
import { Flag } from '../memory/entries.js';
import type { Holder } from './holder.js';
import { MovingTokens } from './moving-tokens.js';
import { type Transit, ValuesInTransit } from './values-in-transit.js';

/** Bounds what one `hand-on` puts in the link's queue. */
const HAND_OFF_BYTES = 8 * 1024 * 1024;

/**
 * Carries a holder's copies over when their keys get a new owner.
 *
 * `Review` finds the moved copies, and keeps them as migrating, unserved. When their old owner announces the new view,
 * every revocation that it sent has arrived and it will grant no more writes, so the copies are still the latest. The
 * holder then claims them at the new owner, which grants nothing for those keys until all members have settled. If
 * anything is amiss, the copies are simply dropped.
 *
 * If this node has skipped views, a key may have had other owners in between. None of them grants anything before this
 * node's old view runs out. So the copies are still the latest if every member announces the new view before then. The same
 * goes for copies that are still on their way when the next view comes.
 */
export class Migration<V, Job> {
  readonly tokens: MovingTokens<V, Job>;
  readonly inTransit: ValuesInTransit<V, Job>;
  readonly #context: Context<V, Job>;
  readonly #holder: Holder<V, Job>;
  readonly #sendClaims: () => void;
  #claimsUnderWay = false;
  #giveUpAt = 0;
  /** Whether the present view came straight after this node's last one. */
  #direct = true;
  /** Until when every new owner of a copy that is on its way waits for this node. */
  #awaitedUntil = Number.NEGATIVE_INFINITY;

  constructor(context: Context<V, Job>, holder: Holder<V, Job>) {
    this.#context = context;
    this.#holder = holder;
    this.tokens = new MovingTokens(context, holder);
    this.inTransit = new ValuesInTransit(context, holder);
    this.#sendClaims = context.inSlices(() => {
      this.#claimsUnderWay = this.#claimSome();
      return this.#claimsUnderWay;
    });
  }

  /**
   * `previous` is undefined where the two views are unrelated. `direct` says that no view lay between them. New owners
   * wait for this node to settle until `awaitedUntil` at least. `relayed` are the values that it was passing on as an owner.
   */
  begin(previous: Ring | undefined, direct: boolean, awaitedUntil: number, relayed: readonly Transit[]): void {
    const context = this.#context;
    const holder = this.#holder;
    this.#giveUpAt = context.now + context.config.ownerTimeoutMs;
    if (!direct) this.#giveUpAt = Math.min(this.#giveUpAt, awaitedUntil);
    const carry = context.caching && context.now < this.#giveUpAt;
    // Nobody waits before writing an expelled member's keys, so a copy that is on its way then cannot outlast another view.
    const until = previous && !context.ring.hasExpelledSince(previous) ? awaitedUntil : Number.NEGATIVE_INFINITY;
    const resumedUntil = Math.min(this.#awaitedUntil, until);
    const expected = this.inTransit.takeExpected();
    const resumes = carry && this.#giveUpAt <= resumedUntil && (expected.length > 0 || this.#hasCopiesOnTheirWay());
    const transits = [...(resumes ? expected : []), ...relayed];
    this.#direct = direct && !resumes;
    this.#awaitedUntil = resumes ? resumedUntil : until;
    context.claimedChanges = resumes ? context.claimedChanges + 1 : 1;
    for (const peer of context.peers.values()) peer.claiming = undefined;
    context.routes.onViewChange(context.peers.values(), previous, carry, resumes);
    holder.review.start();
    for (const state of holder.states.byKey.values()) {
      const { borrowing } = state;
      const moving = borrowing !== undefined && borrowing.notAfter < Number.POSITIVE_INFINITY;
      if (!moving && previous?.hasSameOwner(context.ring, state.key)) continue;
      // If the key has a copy, its review makes requests to the new owner wait for the claim.
      context.entries.find(state.key);
      const { key, owner, request } = state;
      if (owner && request?.kind === 'write' && state.writers.updates > 0)
        transits.push({ key, step: 'granting', owner, request: request.id });
      if (borrowing) this.tokens.begin(state, borrowing, awaitedUntil, direct && !moving);
      else holder.startOver(state);
    }
    if (carry && previous) for (const transit of transits) this.inTransit.expect(transit);
  }

  /** Whether this node may say that it has settled, to the peers that have been sent all their claims. */
  get done(): boolean {
    return !this.tokens.hasUnclaimed && this.#mayClaim();
  }

  advance(): void {
    const context = this.#context;
    if (this.#isReviewing()) return;
    const awaitingHolders = this.inTransit.awaitingHolders();
    for (const route of context.routes.retired) {
      const { owner, state } = route;
      if (state.phase !== 'migrating') continue;
      const giveUpAt = Math.min(this.#giveUpAt, owner === context.self ? Infinity : context.leases.heldUntil(owner.id));
      const waits = awaitingHolders.has(route) && context.now < giveUpAt;
      const announced = !waits && (owner === context.self || owner.view === context.ring.id);
      if (announced && (this.#direct || (context.now < giveUpAt && context.allHaveView))) {
        route.owner = state.to;
        route.state = { ...state, phase: 'claiming' };
      } else if (context.now < giveUpAt) context.wake(giveUpAt);
      else {
        route.state = DISCARDED;
        this.#holder.review.start();
      }
    }
    if (!this.#claimsUnderWay) this.#sendClaims();
  }

  onClaimed(from: Peer, { view, accepted }: { view: string; accepted: boolean }): void {
    if (view !== this.#context.ring.id || from.claiming !== 'sent') return;
    // An owner that has gone on to a later view refuses every claim of this one. They are made again when this node follows.
    if (!accepted && from.view !== undefined && this.#context.ring.stepsTo(from.view) > 0) return;
    from.claiming = undefined;
    for (const route of this.#routesTo(from)) {
      route.state = accepted ? { phase: 'unreviewed', rings: [], carry: false } : DISCARDED;
    }
    this.#holder.review.start();
    this.tokens.onClaimed(from, accepted);
  }

  /** Gives up a slice of the entries, as a node does before it closes. Returns whether any that are of use may be left. */
  handOffSlice(): boolean {
    const context = this.#context;
    const { entries, routes, config } = context;
    // With a fixed list, the keys that this node owns can be cached nowhere until it is back.
    if (config.peers) routes.discard(context.self);
    this.#holder.review.start();
    if (routes.count('discarded') === entries.size) return false;
    const bytesBefore = entries.bytes;
    let budget = config.slices.entries;
    for (const slot of entries.all()) {
      if (budget-- === 0 || bytesBefore - entries.bytes >= HAND_OFF_BYTES) break;
      if (!entries.survives(slot)) continue;
      if (context.isReady(routes.of(slot).owner)) this.#holder.copies.evict(slot, true);
      else this.#holder.copies.drop(slot, 'other');
    }
    return true;
  }

  #hasCopiesOnTheirWay(): boolean {
    const { entries, routes } = this.#context;
    return [...routes.retired].some((route) => isMoving(route) && entries.countOn(route.id) > 0);
  }

  /** Whether more copies may yet turn out to have moved. */
  #isReviewing(): boolean {
    const { entries, routes } = this.#context;
    for (const { id, state } of routes.retired) {
      if (state.phase === 'unreviewed' && state.carry && entries.countOn(id) > 0) return true;
    }
    return false;
  }

  #mayClaim(): boolean {
    return !this.#isReviewing() && ![...this.#context.routes.retired].some(({ state }) => state.phase === 'migrating');
  }

  /** Sends a slice of the claims that can be sent. Returns whether there are more. */
  #claimSome(): boolean {
    const context = this.#context;
    if (!this.#mayClaim()) return false;
    let budget = context.config.slices.entries;
    for (const owner of context.peers.values()) {
      if (owner.claiming !== 'unsent' || owner.view !== context.ring.id) continue;
      for (const { id, state } of this.#routesTo(owner)) {
        while (state.phase === 'claiming' && state.slots.length > 0) {
          if (budget <= 0) return true;
          const page = state.slots.splice(-Math.min(PAGE_KEYS, budget));
          budget -= page.length;
          this.#claim(owner, id, page);
        }
      }
      const borrowed = this.tokens.claimAt(owner, this.#giveUpAt);
      if (!borrowed) continue;
      for (let page = borrowed.splice(-PAGE_KEYS); page.length > 0; page = borrowed.splice(-PAGE_KEYS)) {
        context.tell(owner, { type: 'claim', view: context.ring.id, masters: [], others: page, borrowed: page });
      }
      owner.claiming = 'sent';
      context.tell(owner, { type: 'claim', view: context.ring.id, masters: [], others: [] });
    }
    return false;
  }

  #claim(owner: Peer, route: number, slots: readonly number[]): void {
    const context = this.#context;
    const { entries } = context;
    const [masters, others]: [string[], string[]] = [[], []];
    for (const slot of slots) {
      const key = entries.keyAt(slot);
      if (key !== undefined && entries.routeOf(slot) === route)
        (entries.has(slot, Flag.Master) ? masters : others).push(key);
    }
    // An empty claim would end the series.
    if (masters.length + others.length > 0)
      context.tell(owner, { type: 'claim', view: context.ring.id, masters, others });
  }

  #routesTo(owner: Peer): Route[] {
    return [...this.#context.routes.retired].filter(
      (route) => route.owner === owner && route.state.phase === 'claiming',
    );
  }
}
