import type { NodeId } from '../../core/adapters.js';
import type { InvariantCheck } from '../../core/assert.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import type { ReusableReply } from './entry.js';
import type { Failure } from './failure.js';
import type { Waiter } from './responder.js';

export type Waiters = readonly [Waiter, ...Waiter[]];

/** How a flight ends. */
export type Answer =
  | { readonly kind: 'failed'; readonly failure: Failure }
  /** A reply that is only for the waiter whose request was sent. */
  | { readonly kind: 'private'; readonly body: Uint8Array }
  /** `spread` nodes may keep the reply, starting with this one. A change of any of `paths` makes it stale. */
  | {
      readonly kind: 'reusable';
      readonly reply: ReusableReply;
      readonly spread: number;
      readonly paths: readonly string[];
    };

/**
 * One request that has been sent to the next node or the local server, and all who wait for its answer.
 * Reads of one key share a flight (single-flight), so that a stampede of misses sends one request upstream.
 */
export interface Flight {
  readonly id: number;
  readonly server: NodeId;
  readonly key: string | undefined;
  /** The neighbour that was asked, or this node for its own server. */
  readonly via: NodeId;
  readonly hops: number;
  readonly sentAt: number;
  /** Those who asked before the request was sent, so that any answer is recent enough. The first one's request was sent. */
  readonly earlyWaiters: Waiters;
  /** Those who asked after the request was sent, and so perhaps after an update that the answer does not show. */
  readonly lateWaiters: Waiter[];
}

/** The flights that have had no answer, by id, by key and by deadline. */
export class Flights {
  readonly #byId = new Map<number, Flight>();
  readonly #byKey = new Map<string, Flight>();
  readonly #deadlines = new DeadlineQueue<Flight>();

  get deadline(): number | undefined {
    return this.#deadlines.next;
  }

  add(flight: Flight, deadline: number): void {
    this.#byId.set(flight.id, flight);
    this.#deadlines.set(flight, deadline);
    if (flight.key !== undefined) this.#byKey.set(addressOf(flight.server, flight.key), flight);
  }

  delete(flight: Flight): void {
    this.#byId.delete(flight.id);
    this.#deadlines.delete(flight);
    if (flight.key === undefined || this.latestFor(flight.server, flight.key) !== flight) return;
    this.#byKey.delete(addressOf(flight.server, flight.key));
  }

  /** The flight that an answer from `via` belongs to, unless that flight has timed out or was lost in a reset. */
  answeredBy(via: NodeId, id: number): Flight | undefined {
    const flight = this.#byId.get(id);
    return flight?.via === via ? flight : undefined;
  }

  latestFor(server: NodeId, key: string): Flight | undefined {
    return this.#byKey.get(addressOf(server, key));
  }

  all(): Iterable<Flight> {
    return this.#byId.values();
  }

  through(via: NodeId): Flight[] {
    return [...this.#byId.values()].filter((flight) => flight.via === via);
  }

  overdue(now: number): Iterable<Flight> {
    return this.#deadlines.due(now);
  }

  checkInvariants(check: InvariantCheck): void {
    for (const flight of this.#byId.values()) {
      check.that(this.#deadlines.has(flight), 'each flight has a deadline', flight.id);
    }
    for (const flight of this.#byKey.values()) {
      check.that(this.#byId.get(flight.id) === flight, 'no read can join a flight that is over', flight.key);
    }
    check.that(this.#deadlines.size === this.#byId.size, 'each deadline has a flight');
  }
}

function addressOf(server: NodeId, key: string): string {
  return `${server.length}:${server}${key}`;
}
