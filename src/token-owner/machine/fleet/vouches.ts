import type { NodeId } from '../../../core/adapters.js';
import { lessDrift } from '../../../link/leases.js';
import type { Message } from '../../messages.js';
import type { FleetView } from '../inputs.js';
import type { Context } from './context.js';
import type { Peer } from './peer.js';

/** A member starts to ask when this share of a lease is left of its view. While the engine answers, more always is. */
const ASK_WITH_LEASE_LEFT = 0.6;
const ASKS_PER_LEASE = 5;
const PAST = Number.NEGATIVE_INFINITY;

/**
 * How members keep a view going without their engine, under `engineGraceMs`.
 *
 * A vouch says: "this is still the latest view that I know, and I have not marked you". It is good for a lease from when it
 * was asked for. A member acts while it has one from every other member, so any one of them can stop it within a lease.
 */
export class Vouches {
  readonly #context: Context;
  /** Until when each member has vouched for this node in the present view. */
  readonly #received = new Map<NodeId, number>();
  #view: FleetView | undefined;
  #askedAt = PAST;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Until when this node may act on the other members' word. */
  get until(): number {
    const { ring, self } = this.#context;
    let until = this.#view?.graceUntil ?? PAST;
    for (const { id } of ring.members) {
      if (id !== self.id) until = Math.min(until, this.#received.get(id) ?? PAST);
      if (until === PAST) break;
    }
    return until;
  }

  /** `changed` says whether the members differ from those of the last view. */
  onView(view: FleetView, changed: boolean): void {
    this.#view = view;
    if (changed) this.#received.clear();
    this.askIfDue();
  }

  askIfDue(): void {
    const context = this.#context;
    const { now, ring, self, config } = context;
    const view = this.#view;
    if (view?.graceUntil === undefined || now >= view.graceUntil) return;
    const gapMs = config.leaseMs / ASKS_PER_LEASE;
    const dueAt = Math.max(view.validUntil - ASK_WITH_LEASE_LEFT * config.leaseMs, this.#askedAt + gapMs);
    context.wake(now < dueAt ? dueAt : now + gapMs);
    if (now < dueAt) return;
    this.#askedAt = now;
    for (const { id } of ring.members) {
      if (id !== self.id) context.send(id, { type: 'vouch-request', view: ring.id, askedAt: now }, 'urgent');
    }
  }

  onRequest(from: Peer, { view, askedAt }: Message<'vouch-request'>): void {
    const context = this.#context;
    if (view !== context.ring.id || !this.#view?.vouchesFor?.includes(from.id)) return;
    context.send(from.id, { type: 'vouch', view, askedAt }, 'urgent');
  }

  /** A view names this node's incarnation, so `askedAt` of a vouch for the present view is on this process's clock. */
  onVouch(from: Peer, { view, askedAt }: Message<'vouch'>): void {
    const { ring, config, now } = this.#context;
    if (view === ring.id) this.#received.set(from.id, Math.min(askedAt, now) + lessDrift(config.leaseMs));
  }
}
