import type { NodeId } from '../../core/adapters.js';
import { show } from '../../core/errors.js';
import { checkNodeId } from '../../core/settings.js';
import { MAX_HOPS } from '../limits.js';
import type { MessageNamed } from '../messages.js';
import type { Copies } from './copies.js';
import type { Entry, Reusable } from './entry.js';
import { type Failure, failureOf, isVerdict } from './failure.js';
import { type Flight, Flights, type Waiters } from './flights.js';
import type { Turn } from './inputs.js';
import type { Responder, Waiter } from './responder.js';
import type { Route } from './route.js';
import type { Routes } from './routes.js';
import type { Answer, ServerGateway } from './server-gateway.js';
import type { Tuner } from './tuning.js';

interface RelayOptions<Request, Reply> {
  readonly id: NodeId;
  readonly timeoutMs: number;
  readonly copies: Copies;
  readonly routes: Routes;
  readonly tuner: Tuner;
  readonly responder: Responder<Request, Reply>;
  readonly gateway: ServerGateway<Request, Reply> | undefined;
  nextHop(server: NodeId): NodeId;
  nextId(): number;
}

/** Takes requests toward their servers and replies back, and answers from the cache on the way. */
export class Relay<Request, Reply> {
  hits = 0;
  misses = 0;
  readonly #options: RelayOptions<Request, Reply>;
  readonly #flights = new Flights();

  constructor(options: RelayOptions<Request, Reply>) {
    this.#options = options;
  }

  get deadline(): number | undefined {
    return this.#flights.deadline;
  }

  onRequest(turn: Turn<Request>, waiter: Waiter): void {
    const { id, responder, copies, tuner } = this.#options;
    if (!responder.admit(waiter)) {
      const reason = `too many requests are waiting at ${show(id)}. Try again later.`;
      responder.fail(turn, waiter, { code: 'OVERLOADED', reason });
      return;
    }
    const via = this.#nextHopFor(turn, [waiter]);
    if (via === undefined) return;
    const route = this.#routeFor(turn, waiter, via);
    if (!route || waiter.key === undefined) {
      this.#launch(turn, [waiter], via, undefined);
      return;
    }
    const entry = copies.fresh(turn, route, waiter.key);
    if (entry) {
      this.hits++;
      this.#share(turn, waiter, entry, entry, tuner.spreadOnHit(entry.hits++));
      return;
    }
    this.misses++;
    const flight = this.#flights.latestFor(waiter.server, waiter.key);
    // In a routing loop, flights that joined each other would never reach the hop limit. A lease shows there is none.
    const joins = flight?.via === via && (flight.hops >= waiter.hops || turn.now < route.freshUntil);
    if (joins) flight.lateWaiters.push(waiter);
    else this.#launch(turn, [waiter], via, waiter.key);
  }

  onReply(turn: Turn<Request>, from: NodeId, { id, body, terms }: MessageNamed<'reply'>): void {
    const flight = this.#flights.answeredBy(from, id);
    if (!flight) return;
    if (!terms || flight.key === undefined) {
      this.onResult(turn, from, id, { kind: 'private', body });
      return;
    }
    const { spread, lifetimeMs, ageMs, stamp, strict } = terms;
    const reply = { body, bornAt: Math.min(turn.now, flight.sentAt - ageMs), lifetimeMs, stamp, strict };
    this.onResult(turn, from, id, { kind: 'reusable', reply, spread, paths: [flight.key] });
  }

  onResult(turn: Turn<Request>, via: NodeId, id: number, result: Answer): void {
    const flight = this.#flights.answeredBy(via, id);
    if (!flight) return;
    this.#flights.delete(flight);
    if (result.kind === 'failed') this.#landFailure(turn, flight, result.failure);
    else if (result.kind === 'private') this.#landPrivate(turn, flight, result.body);
    else this.#landReusable(turn, flight, result);
  }

  /** A read is asked again. Anything else may have been carried out, and must not be repeated. */
  onReset(turn: Turn<Request>, peer: NodeId, closed: boolean): void {
    for (const flight of this.#flights.through(peer)) {
      this.#flights.delete(flight);
      const what = closed ? 'has stopped' : 'is out of reach or has restarted';
      const reason = `${show(peer)}, on the way to the server ${show(flight.server)}, ${what}.${doubtOf(flight)}`;
      if (closed || !isRead(flight)) this.#landFailure(turn, flight, { code: 'UNAVAILABLE', reason });
      else this.#retry(turn, flight, { code: 'UNAVAILABLE', reason });
    }
  }

  onTick(turn: Turn<Request>): void {
    const { id, gateway, timeoutMs } = this.#options;
    for (const flight of this.#flights.overdue(turn.now)) {
      if (flight.via === id) gateway?.abandon(turn, flight.id);
      const way = flight.via === id || flight.via === flight.server ? '' : ` by way of ${show(flight.via)}`;
      const reason = `no answer came from the server ${show(flight.server)}${way} in ${timeoutMs} ms.${doubtOf(flight)}`;
      this.#flights.delete(flight);
      // The deadline is that of the first to ask. An update has no other waiter, and so is never sent again.
      this.#retry(turn, flight, { code: 'TIMEOUT', reason });
    }
  }

  /** Where the group's request goes next. If it can go nowhere, they are told why. */
  #nextHopFor(turn: Turn, group: Waiters): NodeId | undefined {
    const way = this.#nextStep(group[0].server, hopsOf(group));
    if (typeof way === 'string') return way;
    for (const waiter of group) this.#options.responder.fail(turn, waiter, way);
    return undefined;
  }

  #nextStep(server: NodeId, hops: number): NodeId | Failure {
    const { id, gateway, nextHop } = this.#options;
    if (server === id) {
      return gateway
        ? id
        : { code: 'UNAVAILABLE', reason: `the node ${show(id)} has no server. Give it a serve option.` };
    }
    try {
      const via = checkNodeId('its result', nextHop(server));
      if (via !== id && hops < MAX_HOPS) return via;
      const loop = `the way to the server ${show(server)} is a routing loop, or longer than ${MAX_HOPS} hops`;
      return { code: 'UNAVAILABLE', reason: `${loop}. Check nextHop at ${show(id)}, which gives ${show(via)}.` };
    } catch (error) {
      return failureOf(`nextHop at ${show(id)} failed for the server ${show(server)}`, error);
    }
  }

  /** Undefined for a request that passes without caching. */
  #routeFor(turn: Turn, { server, key }: Waiter, via: NodeId): Route | undefined {
    const { routes, tuner } = this.#options;
    const route = key === undefined || tuner.spread === 0 ? undefined : routes.open(turn, server);
    if (route && !route.local) routes.follow(turn, route, via);
    return route;
  }

  #launch(turn: Turn<Request>, earlyWaiters: Waiters, via: NodeId, key: string | undefined): void {
    const { id: self, gateway, tuner, timeoutMs, nextId } = this.#options;
    const [{ server, body, arrivedAt, asker }] = earlyWaiters;
    const [id, hops] = [nextId(), hopsOf(earlyWaiters)];
    this.#flights.add(
      { id, server, key, via, hops, sentAt: turn.now, earlyWaiters, lateWaiters: [] },
      arrivedAt + timeoutMs,
    );
    if (via === self) {
      gateway?.submit(turn, id, body, key, earlyWaiters.length === 1 && 'call' in asker ? asker.call : undefined);
      return;
    }
    // A copy below needs an entry here, through which it can be invalidated.
    const wanted = key !== undefined && (earlyWaiters.some((waiter) => waiter.wanted) || tuner.wants(server, key));
    turn.out.push({
      type: 'send',
      to: via,
      message: { type: 'request', id, server, hops: hops + 1, body, wanted, key },
    });
  }

  /** Sends one request for all of `waiters`, who are in order of arrival. */
  #askAgain(turn: Turn<Request>, waiters: readonly Waiter[], key: string | undefined): void {
    const [first, ...others] = waiters;
    const via = first && this.#nextHopFor(turn, [first, ...others]);
    if (first && via !== undefined) this.#launch(turn, [first, ...others], via, key);
  }

  #landReusable(turn: Turn<Request>, flight: Flight, { reply, spread, paths }: Answer & { kind: 'reusable' }): void {
    const { routes, copies } = this.#options;
    const { server, key, via, earlyWaiters, lateWaiters } = flight;
    const route = routes.find(server);
    const covered = route && key !== undefined && spread > 0 && (route.local || route.upstream === via);
    const entry = covered ? copies.keep(turn, route, key, reply, paths) : undefined;
    // Only a copy under lease shows that no update has finished since the reply was made.
    const current = entry && turn.now < Math.min(entry.route.freshUntil, entry.bornAt + entry.lifetimeMs);
    for (const waiter of current ? [...earlyWaiters, ...lateWaiters] : earlyWaiters) {
      this.#share(turn, waiter, reply, entry, spread - 1);
    }
    if (!current) this.#askAgain(turn, lateWaiters, key);
  }

  #landPrivate(turn: Turn<Request>, { earlyWaiters: [first, ...others], lateWaiters }: Flight, body: Uint8Array): void {
    this.#options.responder.answer(turn, first, body);
    for (const waiter of [...others, ...lateWaiters]) this.#askAgain(turn, [waiter], undefined);
  }

  #landFailure(turn: Turn<Request>, flight: Flight, failure: Failure): void {
    const { responder } = this.#options;
    const { earlyWaiters, lateWaiters, key } = flight;
    for (const waiter of earlyWaiters) responder.fail(turn, waiter, failure);
    if (failure.code === 'TIMEOUT') this.#retry(turn, flight, failure, lateWaiters);
    else if (isVerdict(failure)) this.#askAgain(turn, lateWaiters, key);
    else for (const waiter of lateWaiters) responder.fail(turn, waiter, failure);
  }

  /** Those who have a good part of their time left get another try. */
  #retry(
    turn: Turn<Request>,
    flight: Flight,
    failure: Failure,
    who = [...flight.earlyWaiters, ...flight.lateWaiters],
  ): void {
    const { timeoutMs, responder } = this.#options;
    const hasTime = (waiter: Waiter): boolean => turn.now - waiter.arrivedAt < 0.75 * timeoutMs;
    for (const waiter of who) if (!hasTime(waiter)) responder.fail(turn, waiter, failure);
    this.#askAgain(turn, who.filter(hasTime), flight.key);
  }

  /** Answers with a reusable reply, and lets it spread if this node has an entry to record that in. */
  #share(turn: Turn, waiter: Waiter, reply: Reusable, entry: Entry | undefined, spread: number): void {
    const { copies, tuner, responder, id } = this.#options;
    const { asker, server, key, wanted } = waiter;
    const peer = 'session' in asker && asker.session.open ? asker.session.peer : undefined;
    const lends = entry && peer !== undefined && wanted && spread > 0 && entry.route.mayLendTo(peer);
    if (lends) copies.lend(entry, peer);
    if (key !== undefined && server !== id) tuner.observe(server, key, reply);
    responder.share(turn, waiter, reply, lends ? spread : 0);
  }
}

function hopsOf(group: Waiters): number {
  return group.reduce((most, { hops }) => Math.max(most, hops), 0);
}

function isRead({ earlyWaiters }: Flight): boolean {
  return earlyWaiters[0].key !== undefined;
}

function doubtOf(flight: Flight): string {
  return isRead(flight) ? '' : ' The request may or may not take effect.';
}
