import type { NodeId } from '../../core/adapters.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import { earlier } from '../../core/machine.js';
import type { LeaseMessage } from '../../link/messages.js';
import { MAX_ROUTES } from '../limits.js';
import type { Copies } from './copies.js';
import type { LinkStep } from './outputs.js';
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
  readonly #idleChecks = new DeadlineQueue<Route>();

  constructor(options: RoutesOptions) {
    this.#options = options;
  }

  get deadline(): number | undefined {
    return earlier(this.#ticks.next, this.#idleChecks.next);
  }

  find(server: NodeId): Route | undefined {
    return this.#byServer.get(server);
  }

  /** Finds or makes the route to `server`. Undefined if there is no room for another: requests then pass without caching. */
  open(step: LinkStep, server: NodeId): Route | undefined {
    const local = server === this.#options.id;
    if (!local && this.#byServer.size >= MAX_ROUTES) return this.find(server);
    return this.find(server) ?? this.#create(step, server, local);
  }

  /**
   * Makes `upstream` the route's upstream neighbour. If that is a change, the route's copies are dropped: the new neighbour
   * has no record of them, so it would renew the lease and never invalidate them.
   */
  follow(step: LinkStep, route: Route, upstream: NodeId): void {
    if (route.upstream !== upstream) this.#options.copies.clear(step, route);
    route.attach(step, upstream);
    this.#checkIdleLater(step, route);
  }

  onLeaseMessage(step: LinkStep, from: NodeId, message: LeaseMessage): void {
    if (message.scope === undefined) return;
    const route = message.type === 'lease-request' ? this.open(step, message.scope) : this.find(message.scope);
    if (route) this.#handle(step, route, { type: 'message', from, message });
  }

  onReset(step: LinkStep, peer: NodeId): void {
    const { copies } = this.#options;
    for (const route of this.#byServer.values()) {
      copies.strand(route, peer);
      if (route.upstream === peer) copies.clear(step, route);
      this.#handle(step, route, { type: 'peer-reset', peer });
    }
  }

  onTick(step: LinkStep): void {
    for (const route of [...this.#ticks.due(step.now)]) this.#handle(step, route, { type: 'tick' });
    for (const route of this.#idleChecks.due(step.now)) this.#checkIdle(step, route);
  }

  /** Drops all copies, and releases each lease that covers no copy downstream, so that updates need not outwait it. */
  onClose(step: LinkStep): void {
    const { copies } = this.#options;
    for (const route of this.#byServer.values()) {
      copies.clear(step, route);
      if (copies.isEmpty(route)) route.detach(step);
    }
  }

  #create(step: LinkStep, server: NodeId, local: boolean): Route {
    const { leaseMs, nextId } = this.#options;
    const route = new Route(step, { server, local, leaseMs, nextId });
    this.#byServer.set(server, route);
    if (!local) this.#checkIdleLater(step, route);
    return route;
  }

  #handle(step: LinkStep, route: Route, input: Parameters<Route['handle']>[1]): void {
    route.handle(step, input);
    if (route.deadline === undefined) this.#ticks.delete(route);
    else this.#ticks.set(route, route.deadline);
  }

  /**
   * The first check that finds a route empty releases its lease, and the next forgets the route. Every lease that the route
   * granted has ended between the two.
   */
  #checkIdle(step: LinkStep, route: Route): void {
    const empty = this.#options.copies.isEmpty(route);
    if (empty && route.upstream === undefined) {
      this.#byServer.delete(route.server);
      this.#ticks.delete(route);
      return;
    }
    if (empty) route.detach(step);
    this.#checkIdleLater(step, route);
  }

  #checkIdleLater({ now }: LinkStep, route: Route): void {
    this.#idleChecks.set(route, now + 3 * this.#options.leaseMs);
  }
}
