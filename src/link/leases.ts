import { DeadlineQueue } from '../core/deadline-queue.js';
import type { LinkInput } from '../core/inputs.js';
import type { LinkOutput } from '../core/outputs.js';
import type { PeerId } from '../core/peer.js';
import type { LeaseMessage } from './messages.js';

/** Clocks may run 1% apart. Whoever must stop first gives up twice that. */
const DRIFT_MARGIN = 0.02;
const PAST = Number.NEGATIVE_INFINITY;

/** How long this node may count on something that another node times as `durationMs`. */
export function lessDrift(durationMs: number): number {
  return durationMs * (1 - DRIFT_MARGIN);
}

export function isLeaseMessage(message: { readonly type: string }): message is LeaseMessage {
  const { type } = message;
  return type === 'lease-request' || type === 'lease-grant' || type === 'lease-release';
}

interface Outbox<Message> {
  push(output: LinkOutput<Message>): unknown;
}

interface Held {
  until: number;
  request: { readonly id: number; readonly sentAt: number } | undefined;
}

interface Granted {
  incarnation: number | undefined;
  until: number;
  /** A request that came while this node had no time to give. */
  deferred: number | undefined;
  /** Leases of sessions that were reset, which their holder may not have noticed yet. */
  former: { readonly incarnation: number | undefined; readonly until: number }[];
}

/**
 * The leases between a machine and its peers, one per pair and direction. The machine passes it every link input.
 *
 * A holder counts from when it sent its request and the grantor from when it answered, so the holder's lease ends first.
 * A lease that lapses and is renewed within one session loses nothing: every revocation arrives before the renewal.
 * A `peer-reset` breaks that chain, so the holder must then drop all that it has from the peer.
 */
export class Leases {
  readonly #leaseMs: number;
  readonly #scope: string | undefined;
  readonly #held = new Map<PeerId, Held>();
  readonly #granted = new Map<PeerId, Granted>();
  readonly #renewals = new DeadlineQueue<PeerId>();
  readonly #forgetting = new DeadlineQueue<PeerId>();
  #limit = Number.POSITIVE_INFINITY;
  #requests = 0;

  /** A machine that needs independent leases with one peer keeps several of these, each with its own `scope`. */
  constructor(leaseMs: number, scope?: string) {
    this.#leaseMs = leaseMs;
    this.#scope = scope;
  }

  get deadline(): number | undefined {
    const next = Math.min(this.#renewals.next ?? Infinity, this.#forgetting.next ?? Infinity);
    return next === Infinity ? undefined : next;
  }

  /** Asks `peer` for a lease and keeps renewing it, through resets too. The result's `until` is always `heldUntil`. */
  hold(now: number, peer: PeerId, out: Outbox<LeaseMessage>): { readonly until: number } {
    const known = this.#held.get(peer);
    if (known) return known;
    const held = { until: PAST, request: undefined };
    this.#held.set(peer, held);
    this.#request(now, peer, held, out);
    return held;
  }

  /** Asks for a renewal ahead of time, to learn whether `peer` is still there. */
  probe(now: number, peer: PeerId, out: Outbox<LeaseMessage>): void {
    const held = this.#held.get(peer);
    if (!held || held.request) return;
    this.#renewals.delete(peer);
    this.#request(now, peer, held, out);
  }

  /** Stops holding. With `out`, also tells the peer, which then no longer waits for this node. */
  release(peer: PeerId, out?: Outbox<LeaseMessage>): void {
    this.#renewals.delete(peer);
    const held = this.#held.get(peer);
    if (!held) return;
    held.until = PAST;
    this.#held.delete(peer);
    out?.push({ type: 'send', to: peer, message: { type: 'lease-release', scope: this.#scope }, ordering: 'urgent' });
  }

  /** What came from `peer` may be served while `now` is below this. Compare on every use: timers fire late. */
  heldUntil(peer: PeerId): number {
    return this.#held.get(peer)?.until ?? PAST;
  }

  /** Since when a request to `peer` has gone unanswered, if one has. */
  askedAt(peer: PeerId): number | undefined {
    return this.#held.get(peer)?.request?.sentAt;
  }

  /** No lease granted from now on lasts beyond `limit`: the end of the view or lease that this node acts under. */
  limitGrants(now: number, limit: number, out: Outbox<LeaseMessage>): void {
    this.#limit = limit;
    for (const [peer, granted] of this.#granted) {
      if (granted.deferred !== undefined) this.#grant(now, peer, granted.deferred, out);
    }
  }

  /**
   * Sends a message that takes something back, so that no renewal can overtake it. Returns the time from which the peer
   * cannot be serving what it got in this session, whether or not it answers. For earlier sessions see `formerUntil`.
   */
  revoke<Message>(peer: PeerId, message: Message, out: Outbox<Message>): number {
    out.push({ type: 'send', to: peer, message, ordering: 'barrier' });
    return this.grantedUntil(peer);
  }

  /** The end of the lease that `peer` has in its present session. */
  grantedUntil(peer: PeerId): number {
    return this.#granted.get(peer)?.until ?? PAST;
  }

  /**
   * Until when `peer` may be serving what it got in sessions that were reset. It falls to the past as soon as the same
   * incarnation shows that it has seen the reset, so look again after each `peer-up`.
   */
  formerUntil(peer: PeerId): number {
    return (this.#granted.get(peer)?.former ?? []).reduce((latest, { until }) => Math.max(latest, until), PAST);
  }

  /** Takes any link input, and ignores those that do not concern it. */
  handle(now: number, input: LinkInput<{ readonly type: string }>, out: Outbox<LeaseMessage>): void {
    if (input.type === 'tick') this.#onTick(now, out);
    else if (input.type === 'peer-up') this.#onUp(input.peer, input.incarnation);
    else if (input.type === 'peer-reset') this.#onReset(now, input.peer, input.closed === true, out);
    else if (isLeaseMessage(input.message) && input.message.scope === this.#scope) {
      const { from, message } = input;
      if (message.type === 'lease-request') this.#grant(now, from, message.id, out);
      else if (message.type === 'lease-grant') this.#onGrant(now, from, message.id, message.durationMs, out);
      else this.#grantedTo(from).until = PAST;
    }
  }

  #onTick(now: number, out: Outbox<LeaseMessage>): void {
    for (const peer of this.#renewals.due(now)) {
      const held = this.#held.get(peer);
      if (held) this.#request(now, peer, held, out);
    }
    for (const peer of this.#forgetting.due(now)) this.#granted.delete(peer);
  }

  #onUp(peer: PeerId, incarnation: number): void {
    const granted = this.#grantedTo(peer);
    granted.incarnation = incarnation;
    granted.former = granted.former.filter((lease) => lease.incarnation !== incarnation);
  }

  #onReset(now: number, peer: PeerId, closed: boolean, out: Outbox<LeaseMessage>): void {
    const granted = this.#granted.get(peer);
    if (granted) {
      const { incarnation, until } = granted;
      const former = [...granted.former, { incarnation, until: closed ? PAST : until }].filter((l) => l.until > now);
      this.#granted.set(peer, { incarnation: undefined, until: PAST, deferred: undefined, former });
      this.#forgetting.set(peer, Math.max(now, this.formerUntil(peer)));
    }
    const held = this.#held.get(peer);
    if (!held) return;
    held.until = PAST;
    this.#renewals.delete(peer);
    this.#request(now, peer, held, out);
  }

  #onGrant(now: number, peer: PeerId, id: number, durationMs: number, out: Outbox<LeaseMessage>): void {
    const held = this.#held.get(peer);
    if (held?.request?.id !== id) return;
    const { sentAt } = held.request;
    const grantedMs = Math.min(durationMs, this.#leaseMs);
    held.until = Math.max(held.until, sentAt + lessDrift(grantedMs));
    held.request = undefined;
    // A grant that took a whole lease to arrive is of no use, and callers should not have to wait for a timer as well.
    if (now >= sentAt + lessDrift(this.#leaseMs)) this.#request(now, peer, held, out);
    else this.#renewals.set(peer, Math.max(now, sentAt + Math.max(grantedMs / 3, this.#leaseMs / 50)));
  }

  #request(now: number, peer: PeerId, held: Held, out: Outbox<LeaseMessage>): void {
    held.request = { id: ++this.#requests, sentAt: now };
    const message = { type: 'lease-request', id: this.#requests, scope: this.#scope } as const;
    out.push({ type: 'send', to: peer, message, ordering: 'urgent' });
  }

  #grant(now: number, peer: PeerId, id: number, out: Outbox<LeaseMessage>): void {
    const granted = this.#grantedTo(peer);
    const durationMs = Math.min(this.#leaseMs, this.#limit - now);
    granted.deferred = durationMs > 0 ? undefined : id;
    if (durationMs <= 0) return;
    granted.until = Math.max(granted.until, now + durationMs);
    const message = { type: 'lease-grant', id, durationMs, scope: this.#scope } as const;
    out.push({ type: 'send', to: peer, message, ordering: 'urgent' });
  }

  #grantedTo(peer: PeerId): Granted {
    this.#forgetting.delete(peer);
    let granted = this.#granted.get(peer);
    if (!granted) {
      granted = { incarnation: undefined, until: PAST, deferred: undefined, former: [] };
      this.#granted.set(peer, granted);
    }
    return granted;
  }
}
