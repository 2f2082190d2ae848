import type { NodeId } from '../../core/adapters.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import type { Waiter } from './responder.js';

export type Waiters = readonly [Waiter, ...Waiter[]];

/** One request on its way to the next node or the local server, and all who wait for its answer. */
export interface Flight {
  readonly id: number;
  readonly server: NodeId;
  readonly key: string | undefined;
  /** The neighbour that was asked, or this node for its own server. */
  readonly via: NodeId;
  readonly hops: number;
  readonly sentAt: number;
  /** They asked before it left, so its answer is recent enough for them. It carries the first one's request. */
  readonly earlyWaiters: Waiters;
  /** They asked later, perhaps after an update that its answer does not show. */
  readonly lateWaiters: Waiter[];
}

/** The flights that have not landed, by id, by key and by deadline. */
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

  /** The flight that an answer from `via` belongs to, unless it was given up. */
  answeredBy(via: NodeId, id: number): Flight | undefined {
    const flight = this.#byId.get(id);
    return flight?.via === via ? flight : undefined;
  }

  latestFor(server: NodeId, key: string): Flight | undefined {
    return this.#byKey.get(addressOf(server, key));
  }

  through(via: NodeId): Flight[] {
    return [...this.#byId.values()].filter((flight) => flight.via === via);
  }

  overdue(now: number): Iterable<Flight> {
    return this.#deadlines.due(now);
  }
}

function addressOf(server: NodeId, key: string): string {
  return `${server.length}:${server}${key}`;
}
