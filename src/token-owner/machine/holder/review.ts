import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import { isMoving, needsReview, type Route } from '../fleet/routes.js';
import { Flag, type Reviewer } from '../memory/entries.js';

/** Passing over a slot that needs no review costs about this many times less than a review. */
const SKIPS_PER_REVIEW = 16;
/** A route's id has 16 bits. With this many retired, the review is finished at once to free them. */
const MAX_RETIRED_ROUTES = 32_768;

/**
 * Works through the entries that a purge, a lost session or a change of view has covered.
 *
 * Those events only mark what they cover, which takes the same time for any number of entries. From then on, an entry is
 * reviewed when the machine next looks it up, or when the slices reach it. A hit asks `mayServe`, so no covered entry is
 * served in between.
 */
export class Review implements Reviewer {
  readonly #context: Context;
  readonly #slice: () => void;
  #cursor = 0;

  constructor(context: Context) {
    this.#context = context;
    this.#slice = context.inSlices(() => this.#work());
  }

  /** Call after retiring routes or purging a tag. A small cache is reviewed in full before this returns. */
  start(): void {
    this.#context.entries.reviewer = this;
    this.#slice();
  }

  mayServe(now: number, slot: number): boolean {
    const { entries, routes, ring } = this.#context;
    if (entries.tags.isPurged(slot)) return false;
    const { state, owner } = routes.of(slot);
    if (state.phase !== 'unreviewed') return entries.isServable(now, slot);
    if (state.unclaimed) return false;
    return (
      now < (entries.servableUntil[owner.route] as number) && !ring.hasMovedSince(state.rings, entries.keyOf(slot))
    );
  }

  review(slot: number): boolean {
    const context = this.#context;
    const { entries, ring } = context;
    const route = context.routes.of(slot);
    const { state, owner } = route;
    const key = entries.keyOf(slot);
    if (state.phase === 'discarded') return this.#remove(slot, undefined);
    if (state.phase === 'purged' || entries.tags.isPurged(slot)) {
      const unlisted = isMoving(route) || (state.phase === 'unreviewed' && state.unclaimed);
      return this.#remove(slot, unlisted ? undefined : owner);
    }
    if (state.phase !== 'unreviewed') return true;
    if (!state.unclaimed && !ring.hasMovedSince(state.rings, key)) entries.setRoute(slot, owner.route);
    else {
      const newOwner = state.carry ? context.ownerOf(key) : undefined;
      if (!newOwner) return this.#remove(slot, undefined);
      this.#suspend(slot, context.routes.between(owner, newOwner));
    }
    return true;
  }

  #remove(slot: number, ownerToTell: Peer | undefined): false {
    const context = this.#context;
    const key = context.entries.keyOf(slot);
    context.entries.remove(slot);
    if (ownerToTell) context.sendDropped(ownerToTell, key, 'purged');
    return false;
  }

  /** Puts a copy whose key has moved on its way to the new owner. `Migration` takes it from there. */
  #suspend(slot: number, { id, state }: Route): void {
    const { entries } = this.#context;
    entries.setRoute(slot, id);
    entries.mark(slot, Flag.Writable, false);
    if (state.phase !== 'migrating') return;
    state.slots.push(slot);
    state.to.claiming = 'unsent';
    state.to.wasReady = false;
  }

  /** Returns whether any entry still awaits review. */
  #work(): boolean {
    const { entries, routes, config } = this.#context;
    let budget = routes.retired.size > MAX_RETIRED_ROUTES ? Number.POSITIVE_INFINITY : config.slices.entries;
    for (; budget > 0; budget--) {
      const slot = entries.tags.nextPurged();
      if (slot === undefined) break;
      this.review(slot);
    }
    for (let left = routes.prune() ? entries.span : 0; left > 0 && budget > 0; left--) {
      this.#cursor = this.#cursor + 1 < entries.span ? this.#cursor + 1 : 0;
      const due = entries.keyAt(this.#cursor) !== undefined && needsReview(routes.of(this.#cursor));
      if (due) this.review(this.#cursor);
      budget -= due ? 1 : 1 / SKIPS_PER_REVIEW;
    }
    if (!routes.prune() && !entries.tags.purging) entries.reviewer = undefined;
    return entries.reviewer !== undefined;
  }
}
