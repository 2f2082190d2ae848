import { InvariantCheck } from '../../core/assert.js';
import type { NodeId } from '../../core/peer.js';
import type { Copies } from './copies.js';
import type { Flights } from './flights.js';
import type { Responder, Waiter } from './responder.js';
import type { Routes } from './routes.js';
import type { ServerGateway } from './server-gateway.js';

interface Parts<Request, Reply> {
  readonly id: NodeId;
  readonly copies: Copies;
  readonly routes: Routes;
  readonly flights: Flights;
  readonly responder: Responder<Request, Reply>;
  readonly gateway: ServerGateway<Request, Reply> | undefined;
}

/**
 * What must hold between any two steps of an `ActiveNodeCache`. The rules that span parts are here, and each part checks
 * those about its own private state. Returns how many conditions were checked.
 */
export function checkInvariants<Request, Reply>(now: number, parts: Parts<Request, Reply>): number {
  const { id, copies, flights, gateway } = parts;
  const check = new InvariantCheck('ActiveNodeCache');
  checkCopiesAreLeased(check, now, parts);
  checkRequestsGetAnswers(check, parts);
  gateway?.checkInvariants(check, now, (flight) => flights.answeredBy(id, flight) !== undefined);
  copies.checkInvariants(check);
  flights.checkInvariants(check);
  return check.count;
}

/** Every copy, here or downstream, is either reached by an invalidation or ended by a lease that the server waits for. */
function checkCopiesAreLeased<Request, Reply>(check: InvariantCheck, now: number, parts: Parts<Request, Reply>): void {
  const { copies, routes } = parts;
  for (const route of copies.routes()) {
    check.that(routes.find(route.server) === route, 'invalidations can find the route of every entry', route.server);
    for (const { key, holders } of copies.liveIn(route)) {
      check.that(route.local || route.upstream !== undefined, 'a node that has a copy holds on to its lease', key);
      for (const peer of holders) {
        const bounded = route.grantedUntil(peer) <= now || route.mayLendTo(peer);
        check.that(bounded, "a holder's lease ends no later than this node's own", key);
      }
    }
  }
}

/** Every request that has been admitted and not answered waits on exactly one flight, whose answer suits it. */
function checkRequestsGetAnswers<Request, Reply>(check: InvariantCheck, parts: Parts<Request, Reply>): void {
  const waiting: Waiter[] = [];
  for (const { id, server, key, earlyWaiters, lateWaiters } of parts.flights.all()) {
    const waiters = [...earlyWaiters, ...lateWaiters];
    check.that(key !== undefined || waiters.length === 1, 'only reads of a key share a flight', id);
    for (const waiter of waiters) {
      const suits = waiter.server === server && (key === undefined || waiter.key === key);
      check.that(suits, 'a flight asks for the server and key that its waiters asked for', id);
      waiting.push(waiter);
    }
  }
  parts.responder.checkInvariants(check, waiting);
}
