import type { Entries } from '../memory/entries.js';
import type { Peer } from './peer.js';
import type { Ring } from './ring.js';

/** After this many changes of view during one review, the entries that it has not reached are given up. */
const MAX_REMEMBERED_RINGS = 8;

export type RouteState =
  /** Its entries are served while the lease from the route's owner runs. Each peer has one such route. */
  | { readonly phase: 'live' }
  /** The view has changed. An entry is still good if its key has the same owner now as in each of `rings`. */
  | {
      readonly phase: 'unreviewed';
      readonly rings: readonly Ring[];
      readonly carry: boolean;
      /** Its entries were on their way to a new owner, so each must be claimed, whoever has its key now. */
      readonly unclaimed?: boolean;
    }
  /**
   * The keys now belong to `to`. While `migrating`, the old owner may still revoke them. While `claiming`, the route's
   * owner is `to`, and `slots` are those that it has yet to be told of.
   */
  | { readonly phase: 'migrating' | 'claiming'; readonly to: Peer; readonly slots: number[] }
  /** Its entries only wait to be removed. If `purged`, their owner must be told as they go. */
  | { readonly phase: 'purged' | 'discarded' };

export interface Route {
  readonly id: number;
  /** Whose tokens the entries have. */
  owner: Peer;
  state: RouteState;
}

const LIVE: RouteState = { phase: 'live' };
export const DISCARDED: RouteState = { phase: 'discarded' };

/**
 * Every entry is on a route, which says whose token it has and whether it may be served.
 *
 * So a million entries can stop being served in one assignment: their route is retired, and its owner gets a new one for
 * the entries that come afterwards. `Review` then works through the retired entries, a slice at a time.
 */
export class Routes {
  /** Every route that is not live. */
  readonly retired = new Set<Route>();
  readonly #entries: Entries<unknown>;
  readonly #byId: Route[] = [];
  readonly #freeIds: number[] = [];

  constructor(entries: Entries<unknown>) {
    this.#entries = entries;
  }

  of(slot: number): Route {
    return this.#byId[this.#entries.routeOf(slot)] as Route;
  }

  /** Gives a new peer its live route. */
  open(peer: Peer): void {
    peer.route = this.#add(peer, LIVE).id;
  }

  /** Takes back the live route of a peer that is being forgotten. It must be empty. */
  close(peer: Peer): void {
    this.#freeIds.push(peer.route);
  }

  /** The route for entries on their way from one owner to another. */
  between(from: Peer, to: Peer): Route {
    for (const route of this.retired) {
      if (route.owner === from && route.state.phase === 'migrating' && route.state.to === to) return route;
    }
    const route = this.#add(from, { phase: 'migrating', to, slots: [] });
    this.retired.add(route);
    return route;
  }

  /** Nothing that came from `owner` is served any more. */
  discard(owner: Peer): void {
    for (const route of this.retired) if (route.owner === owner) route.state = DISCARDED;
    this.#retire(owner, DISCARDED);
  }

  /** Nothing at all is served any more. */
  purge(peers: Iterable<Peer>): void {
    for (const route of this.retired) {
      const { state } = route;
      const listed = (state.phase === 'unreviewed' && !state.unclaimed) || state.phase === 'purged';
      route.state = listed ? { phase: 'purged' } : DISCARDED;
    }
    for (const peer of peers) this.#retire(peer, { phase: 'purged' });
  }

  /**
   * `previous` is undefined where the two views are unrelated. `carry` says whether moved copies may be kept, and `resume`
   * whether those that are still on their way from the last change may.
   */
  onViewChange(peers: Iterable<Peer>, previous: Ring | undefined, carry: boolean, resume: boolean): void {
    const after = (rings: readonly Ring[]): RouteState => {
      if (!previous) return DISCARDED;
      // The session goes on, so the owner must be told of the entries that are given up.
      if (rings.length >= MAX_REMEMBERED_RINGS) return { phase: 'purged' };
      return { phase: 'unreviewed', rings: [...rings, previous], carry: carry && rings.length === 0 };
    };
    for (const route of this.retired) {
      const { state } = route;
      if (state.phase === 'unreviewed' && !state.unclaimed) route.state = after(state.rings);
      else if (resume && isMoving(route)) route.state = { phase: 'unreviewed', rings: [], carry, unclaimed: true };
      else if (state.phase !== 'purged' || !previous) route.state = DISCARDED;
    }
    for (const peer of peers) this.#retire(peer, after([]));
  }

  /** Frees the routes that `Review` has emptied. Returns whether any is left for it. */
  prune(): boolean {
    let left = false;
    for (const route of this.retired) {
      if (!needsReview(route)) continue;
      if (this.#entries.countOn(route.id) > 0) left = true;
      else {
        this.retired.delete(route);
        this.#freeIds.push(route.id);
      }
    }
    return left;
  }

  /** How many entries are on routes in that phase. */
  count(phase: 'purged' | 'discarded'): number {
    return [...this.retired].reduce(
      (sum, { id, state }) => sum + (state.phase === phase ? this.#entries.countOn(id) : 0),
      0,
    );
  }

  #retire(peer: Peer, state: RouteState): void {
    const entries = this.#entries;
    const route = this.#byId[peer.route] as Route;
    if (entries.countOn(route.id) === 0) return;
    this.open(peer);
    entries.setServableUntil(peer.route, entries.servableUntil[route.id] as number);
    entries.setServableUntil(route.id, Number.NEGATIVE_INFINITY);
    route.state = state;
    this.retired.add(route);
  }

  #add(owner: Peer, state: RouteState): Route {
    const route = { id: this.#freeIds.pop() ?? this.#byId.length, owner, state };
    this.#byId[route.id] = route;
    this.#entries.setServableUntil(route.id, Number.NEGATIVE_INFINITY);
    return route;
  }
}

export function isMoving({ state }: Route): boolean {
  return state.phase === 'migrating' || state.phase === 'claiming';
}

export function needsReview({ state }: Route): boolean {
  return state.phase === 'unreviewed' || state.phase === 'purged' || state.phase === 'discarded';
}
