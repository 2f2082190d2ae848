import type { NodeId } from '../../core/adapters.js';
import { assertNever } from '../../core/assert.js';
import { show } from '../../core/errors.js';
import type { CallId } from '../../core/inputs.js';
import { checkNodeId } from '../../core/settings.js';
import { MAX_HOPS } from '../limits.js';
import type { MessageNamed } from '../messages.js';
import type { Copies } from './copies.js';
import type { Entry, ReusableReply } from './entry.js';
import { describesData, type Failure, failureOf } from './failure.js';
import type { Answer, Flight, Flights, Waiters } from './flights.js';
import type { ActiveNodeStep } from './outputs.js';
import type { Responder, Waiter } from './responder.js';
import type { Route } from './route.js';
import type { Routes } from './routes.js';
import type { ServerGateway } from './server-gateway.js';
import type { CheckedSettings } from './settings.js';
import type { Tuner } from './tuning.js';

/** A waiter whose flight is lost gets another only if it has used less than this share of `timeoutMs`. */
const RETRY_SHARE = 0.75;

interface RelayOptions<Request, Reply> {
  readonly settings: CheckedSettings<Request, Reply>;
  readonly flights: Flights;
  readonly copies: Copies;
  readonly routes: Routes;
  readonly tuner: Tuner;
  readonly responder: Responder<Request, Reply>;
  readonly gateway: ServerGateway<Request, Reply> | undefined;
  nextId(): number;
}

/** Takes requests toward their servers and replies back, and answers from the cache on the way. */
export class Relay<Request, Reply> {
  hits = 0;
  misses = 0;
  readonly #options: RelayOptions<Request, Reply>;
  readonly #flights: Flights;

  constructor(options: RelayOptions<Request, Reply>) {
    this.#options = options;
    this.#flights = options.flights;
  }

  onRequest(step: ActiveNodeStep<Request, Reply>, waiter: Waiter): void {
    const { settings, responder, copies, tuner } = this.#options;
    if (!responder.admit(waiter)) {
      const reason = `too many requests are waiting at ${show(settings.id)}. Try again later.`;
      responder.fail(step, waiter, { code: 'OVERLOADED', reason });
      return;
    }
    const via = this.#nextHopFor(step, [waiter]);
    if (via === undefined) return;
    const route = this.#routeFor(step, waiter, via);
    if (!route || waiter.key === undefined) {
      this.#startFlight(step, [waiter], via, undefined);
      return;
    }
    const entry = copies.fresh(step, route, waiter.key);
    if (entry) {
      this.hits++;
      this.#share(step, waiter, entry, entry, tuner.spreadOnHit(entry.hits++));
      return;
    }
    this.misses++;
    const flight = this.#flights.latestFor(waiter.server, waiter.key);
    // In a routing loop A → B → A, the request returns to A with more hops. If it joined its own first flight, it would
    // wait for itself and never reach the hop limit. So a request with more hops than the flight joins it only while this
    // node holds a lease, which proves that the route reaches the server.
    const joins = flight?.via === via && (flight.hops >= waiter.hops || step.now < route.freshUntil);
    if (joins) flight.lateWaiters.push(waiter);
    else this.#startFlight(step, [waiter], via, waiter.key);
  }

  onReply(step: ActiveNodeStep<Request, Reply>, from: NodeId, { id, body, terms }: MessageNamed<'reply'>): void {
    const flight = this.#flights.answeredBy(from, id);
    if (!flight) return;
    if (!terms || flight.key === undefined) {
      this.onAnswer(step, from, id, { kind: 'private', body });
      return;
    }
    const { spread, lifetimeMs, ageMs, stamp, strict } = terms;
    // `ageMs` is the age when the request reached the neighbour. Counting from `sentAt` errs toward an older reply.
    const reply = { body, bornAt: Math.min(step.now, flight.sentAt - ageMs), lifetimeMs, stamp, strict };
    this.onAnswer(step, from, id, { kind: 'reusable', reply, spread, paths: [flight.key] });
  }

  onAnswer(step: ActiveNodeStep<Request, Reply>, via: NodeId, id: number, answer: Answer): void {
    const flight = this.#flights.answeredBy(via, id);
    if (!flight) return;
    this.#flights.delete(flight);
    switch (answer.kind) {
      case 'failed':
        this.#finishFailed(step, flight, answer.failure);
        break;
      case 'private':
        this.#finishPrivate(step, flight, answer.body);
        break;
      case 'reusable':
        this.#finishReusable(step, flight, answer);
        break;
      default:
        assertNever(answer, 'answer to a flight');
    }
  }

  /**
   * The flights through `peer` are lost. A read is sent again, unless the peer has closed. Any other request may have been
   * carried out, so it fails and is never repeated.
   */
  onReset(step: ActiveNodeStep<Request, Reply>, peer: NodeId, closed: boolean): void {
    for (const flight of this.#flights.through(peer)) {
      this.#flights.delete(flight);
      const what = closed ? 'has stopped' : 'is unreachable or has restarted';
      const reason = `${show(peer)}, on the way to the server ${show(flight.server)}, ${what}.${doubtOf(flight)}`;
      if (closed || !isRead(flight)) this.#finishFailed(step, flight, { code: 'UNAVAILABLE', reason });
      else this.#retry(step, flight, { code: 'UNAVAILABLE', reason });
    }
  }

  onTick(step: ActiveNodeStep<Request, Reply>): void {
    const { gateway, settings } = this.#options;
    const { id, timeoutMs } = settings;
    for (const flight of this.#flights.overdue(step.now)) {
      if (flight.via === id) gateway?.abandon(step, flight.id);
      const way = flight.via === id || flight.via === flight.server ? '' : ` by way of ${show(flight.via)}`;
      const reason = `no answer came from the server ${show(flight.server)}${way} in ${timeoutMs} ms.${doubtOf(flight)}`;
      this.#flights.delete(flight);
      // A flight has the deadline of its first waiter, so later waiters may have time for another try. An update has only
      // that first waiter, and so is never sent again.
      this.#retry(step, flight, { code: 'TIMEOUT', reason });
    }
  }

  /** The node to which the group's request goes next. If there is none, every waiter of the group is failed. */
  #nextHopFor(step: ActiveNodeStep<Request, Reply>, group: Waiters): NodeId | undefined {
    const way = this.#chooseNextHop(group);
    if (typeof way === 'string') return way;
    for (const waiter of group) this.#options.responder.fail(step, waiter, way);
    return undefined;
  }

  #chooseNextHop(group: Waiters): NodeId | Failure {
    const { gateway, settings } = this.#options;
    const { id, nextHop, runFor } = settings;
    const [{ server }] = group;
    if (server === id) {
      return gateway
        ? id
        : { code: 'UNAVAILABLE', reason: `the node ${show(id)} has no server. Give it a serve option.` };
    }
    try {
      const given = runFor(soleCallOf(group), () => nextHop(server));
      const via = checkNodeId('its result', given);
      if (via !== id && hopsOf(group) < MAX_HOPS) return via;
      const loop = `the way to the server ${show(server)} is a routing loop, or longer than ${MAX_HOPS} hops`;
      return { code: 'UNAVAILABLE', reason: `${loop}. Check nextHop at ${show(id)}, which gives ${show(via)}.` };
    } catch (error) {
      return failureOf(`nextHop at ${show(id)} failed for the server ${show(server)}`, error);
    }
  }

  /** The route to the request's server, now leading through `via`. Undefined if the request passes without caching. */
  #routeFor(step: ActiveNodeStep<Request, Reply>, { server, key }: Waiter, via: NodeId): Route | undefined {
    const { routes, tuner } = this.#options;
    const route = key === undefined || tuner.spread === 0 ? undefined : routes.open(step, server);
    if (route && !route.local) routes.follow(step, route, via);
    return route;
  }

  #startFlight(
    step: ActiveNodeStep<Request, Reply>,
    earlyWaiters: Waiters,
    via: NodeId,
    key: string | undefined,
  ): void {
    const { settings, gateway, tuner, nextId } = this.#options;
    const { id: self, timeoutMs } = settings;
    const [{ server, body, arrivedAt }] = earlyWaiters;
    const [id, hops] = [nextId(), hopsOf(earlyWaiters)];
    this.#flights.add(
      { id, server, key, via, hops, sentAt: step.now, earlyWaiters, lateWaiters: [] },
      arrivedAt + timeoutMs,
    );
    if (via === self) {
      gateway?.submit(step, id, body, key, soleCallOf(earlyWaiters));
      return;
    }
    // If a downstream neighbour wants a copy, this node needs one too: invalidations reach that copy through its entry.
    const wanted = key !== undefined && (earlyWaiters.some((waiter) => waiter.wanted) || tuner.wants(server, key));
    step.send(via, { type: 'request', id, server, hops: hops + 1, body, wanted, key });
  }

  /** Sends one request for all of `waiters`, who are in order of arrival. */
  #askAgain(step: ActiveNodeStep<Request, Reply>, waiters: readonly Waiter[], key: string | undefined): void {
    const [first, ...others] = waiters;
    const via = first && this.#nextHopFor(step, [first, ...others]);
    if (first && via !== undefined) this.#startFlight(step, [first, ...others], via, key);
  }

  #finishReusable(
    step: ActiveNodeStep<Request, Reply>,
    flight: Flight,
    { reply, spread, paths }: Answer & { kind: 'reusable' },
  ): void {
    const { routes, copies } = this.#options;
    const { server, key, via, earlyWaiters, lateWaiters } = flight;
    const route = routes.find(server);
    const covered = route && key !== undefined && spread > 0 && (route.local || route.upstream === via);
    const entry = covered ? copies.keep(step, route, key, reply, paths) : undefined;
    // The race for a late waiter: the server replies, an update finishes, the waiter asks, and then the old reply arrives.
    // Had this node been allowed to keep that reply, the update would have had to invalidate it or outwait the lease.
    // So late waiters get the reply only if it is now cached under a lease. Otherwise they share a new flight.
    const current = entry && step.now < Math.min(entry.route.freshUntil, entry.bornAt + entry.lifetimeMs);
    for (const waiter of current ? [...earlyWaiters, ...lateWaiters] : earlyWaiters) {
      this.#share(step, waiter, reply, entry, spread - 1);
    }
    if (!current) this.#askAgain(step, lateWaiters, key);
  }

  /** The reply suits only the waiter whose request was sent. Each of the others now sends its own. */
  #finishPrivate(
    step: ActiveNodeStep<Request, Reply>,
    { earlyWaiters: [first, ...others], lateWaiters }: Flight,
    body: Uint8Array,
  ): void {
    this.#options.responder.answer(step, first, body);
    for (const waiter of [...others, ...lateWaiters]) this.#askAgain(step, [waiter], undefined);
  }

  /** Late waiters ask again if the failure may be stale for them, or if it is a timeout and they have time left. */
  #finishFailed(step: ActiveNodeStep<Request, Reply>, flight: Flight, failure: Failure): void {
    const { responder } = this.#options;
    const { earlyWaiters, lateWaiters, key } = flight;
    for (const waiter of earlyWaiters) responder.fail(step, waiter, failure);
    if (failure.code === 'TIMEOUT') this.#retry(step, flight, failure, lateWaiters);
    else if (describesData(failure)) this.#askAgain(step, lateWaiters, key);
    else for (const waiter of lateWaiters) responder.fail(step, waiter, failure);
  }

  /** Starts a new flight for the waiters that have enough time left, and fails the others. */
  #retry(
    step: ActiveNodeStep<Request, Reply>,
    flight: Flight,
    failure: Failure,
    who = [...flight.earlyWaiters, ...flight.lateWaiters],
  ): void {
    const { settings, responder } = this.#options;
    const hasTime = (waiter: Waiter): boolean => step.now - waiter.arrivedAt < RETRY_SHARE * settings.timeoutMs;
    for (const waiter of who) if (!hasTime(waiter)) responder.fail(step, waiter, failure);
    this.#askAgain(step, who.filter(hasTime), flight.key);
  }

  /** Answers with a reusable reply, and lets a neighbour keep it if this node has an entry in which to record the holder. */
  #share(
    step: ActiveNodeStep<Request, Reply>,
    waiter: Waiter,
    reply: ReusableReply,
    entry: Entry | undefined,
    spread: number,
  ): void {
    const { copies, tuner, responder, settings } = this.#options;
    const { requester, server, key, wanted } = waiter;
    const peer = 'session' in requester && requester.session.open ? requester.session.peer : undefined;
    const lends = entry && peer !== undefined && wanted && spread > 0 && entry.route.mayLendTo(peer);
    if (lends) copies.lend(entry, peer);
    if (key !== undefined && server !== settings.id) tuner.observe(server, key, reply);
    responder.share(step, waiter, reply, lends ? spread : 0);
  }
}

function hopsOf(group: Waiters): number {
  return group.reduce((most, { hops }) => Math.max(most, hops), 0);
}

/** The call that a group's request is for, if the group is one call that was made on this node. */
function soleCallOf(group: Waiters): CallId | undefined {
  const [{ requester }] = group;
  return group.length === 1 && 'call' in requester ? requester.call : undefined;
}

function isRead({ earlyWaiters }: Flight): boolean {
  return earlyWaiters[0].key !== undefined;
}

function doubtOf(flight: Flight): string {
  return isRead(flight) ? '' : ' The request may or may not take effect.';
}
