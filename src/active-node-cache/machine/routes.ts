import type { NodeId } from '../../core/adapters.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import { earlier } from '../../core/machine.js';
import type { LeaseMessage } from '../../link/messages.js';
import { MAX_ROUTES } from '../limits.js';
import type { Copies } from './copies.js';
import type { Turn } from './inputs.js';
import { Route } from './route.js';

interface RoutesOptions {
  readonly id: NodeId;
  readonly leaseMs: number;
  readonly copies: Copies;
  nextId(): number;
}

/** A route for each server that this node deals with. Those that fall out of use give up their lease and are forgotten. */
export class Routes {
  readonly #options: RoutesOptions;
  readonly #byServer = new Map<NodeId, Route>();
  readonly #ticks = new DeadlineQueue<Route>();
  readonly #reviews = new DeadlineQueue<Route>();

  constructor(options: RoutesOptions) {
    this.#options = options;
  }

  get deadline(): number | undefined {
    return earlier(this.#ticks.next, this.#reviews.next);
  }

  find(server: NodeId): Route | undefined {
    return this.#byServer.get(server);
  }

  /** Undefined while there are too many. Requests then pass without caching. */
  open(turn: Turn, server: NodeId): Route | undefined {
    const local = server === this.#options.id;
    if (!local && this.#byServer.size >= MAX_ROUTES) return this.find(server);
    return this.find(server) ?? this.#create(turn, server, local);
  }

  /** Follows the way that requests now take. No lease from the new neighbour covers what came from the old one. */
  follow(turn: Turn, route: Route, upstream: NodeId): void {
    if (route.upstream !== upstream) this.#options.copies.clear(turn, route);
    route.attach(turn, upstream);
    this.#reviewLater(turn, route);
  }

  onLeaseMessage(turn: Turn, from: NodeId, message: LeaseMessage): void {
    if (message.scope === undefined) return;
    const route = message.type === 'lease-request' ? this.open(turn, message.scope) : this.find(message.scope);
    if (route) this.#handle(turn, route, { type: 'message', from, message });
  }

  onReset(turn: Turn, peer: NodeId): void {
    const { copies } = this.#options;
    for (const route of this.#byServer.values()) {
      copies.strand(route, peer);
      if (route.upstream === peer) copies.clear(turn, route);
      this.#handle(turn, route, { type: 'peer-reset', peer });
    }
  }

  onTick(turn: Turn): void {
    for (const route of [...this.#ticks.due(turn.now)]) this.#handle(turn, route, { type: 'tick' });
    for (const route of this.#reviews.due(turn.now)) this.#review(turn, route);
  }

  /** Spares updates the wait for this node's leases, wherever nothing has spread beyond it. */
  onClose(turn: Turn): void {
    const { copies } = this.#options;
    for (const route of this.#byServer.values()) {
      copies.clear(turn, route);
      if (copies.isEmpty(route)) route.detach(turn);
    }
  }

  #create(turn: Turn, server: NodeId, local: boolean): Route {
    const { leaseMs, nextId } = this.#options;
    const route = new Route(turn, { server, local, leaseMs, nextId });
    this.#byServer.set(server, route);
    if (!local) this.#reviewLater(turn, route);
    return route;
  }

  #handle(turn: Turn, route: Route, input: Parameters<Route['handle']>[1]): void {
    route.handle(turn, input);
    if (route.deadline === undefined) this.#ticks.delete(route);
    else this.#ticks.set(route, route.deadline);
  }

  /** It takes two reviews to forget a route, so that every lease that it granted has ended by then. */
  #review(turn: Turn, route: Route): void {
    const empty = this.#options.copies.isEmpty(route);
    if (empty && route.upstream === undefined) {
      this.#byServer.delete(route.server);
      this.#ticks.delete(route);
      return;
    }
    if (empty) route.detach(turn);
    this.#reviewLater(turn, route);
  }

  #reviewLater({ now }: Turn, route: Route): void {
    this.#reviews.set(route, now + 3 * this.#options.leaseMs);
  }
}
