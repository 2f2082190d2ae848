import { createHistogram, type RecordableHistogram } from 'node:perf_hooks';
import type { Member } from './fleet.js';
import type { Outcome } from './messages.js';
import type { Request } from './requests.js';
import type { Counts } from './separate-lrus.js';
import type { Source } from './source.js';

export type Latency = { p50: number; p99: number } | null;

interface Seat {
  readonly member: Member;
  busy: Promise<void>;
  readonly unsent: string[];
}

/** Deals requests to the nodes round-robin, with at most one order under way on each, and checks every answer. */
export class Dealer {
  readonly counts: Counts = { localHits: 0, peerHits: 0, loads: 0, staleReads: 0 };
  requests = 0;
  writes = 0;
  readonly #source: Source;
  readonly #readsPerOrder: number;
  readonly #seats: Seat[];
  readonly #nanoseconds: Record<Outcome, RecordableHistogram> = {
    localHits: createHistogram(),
    peerHits: createHistogram(),
    loads: createHistogram(),
  };

  /**
   * An order is one message to a node. It holds up to `readsPerOrder` reads, since a message costs more than a read.
   */
  constructor(members: readonly Member[], source: Source, readsPerOrder = 1) {
    this.#source = source;
    this.#readsPerOrder = readsPerOrder;
    this.#seats = members.map((member) => ({ member, busy: Promise.resolve(), unsent: [] }));
  }

  /** Resolves once the request is queued or sent, not when it is answered. Await each call before the next. */
  async deal({ type, key }: Request): Promise<void> {
    const seat = this.#seats[this.requests++ % this.#seats.length];
    if (!seat) throw new RangeError('There is no node to deal to.');
    if (type === 'read' && seat.unsent.push(key) < this.#readsPerOrder) return;
    await this.#sendReads(seat);
    if (type !== 'read') await this.#occupy(seat, () => this.#write(seat.member, key));
  }

  async finish(): Promise<void> {
    for (const seat of this.#seats) await this.#sendReads(seat);
    await Promise.all(this.#seats.map(({ busy }) => busy));
  }

  /** Null if no read had this outcome. */
  latencyMs(outcome: Outcome): Latency {
    const histogram = this.#nanoseconds[outcome];
    return histogram.count === 0 ? null : { p50: histogram.percentile(50) / 1e6, p99: histogram.percentile(99) / 1e6 };
  }

  async #sendReads(seat: Seat): Promise<void> {
    if (seat.unsent.length > 0) await this.#occupy(seat, () => this.#read(seat.member, seat.unsent.splice(0)));
  }

  async #occupy(seat: Seat, work: () => Promise<void>): Promise<void> {
    await seat.busy;
    seat.busy = work();
    // Not an unhandled rejection: this node's next order, or `finish`, awaits it and throws.
    seat.busy.catch(() => {});
  }

  async #read(member: Member, keys: string[]): Promise<void> {
    const isFresh = keys.map((key) => this.#source.beginRead(key));
    const answer = await member.ask({ type: 'read', keys });
    if (answer.type !== 'served') throw new Error(`A node answered a read with "${answer.type}".`);
    for (const [index, { outcome, value, elapsedMs }] of answer.reads.entries()) {
      this.counts[outcome]++;
      if (!isFresh[index]?.(value)) this.counts.staleReads++;
      this.#nanoseconds[outcome].record(Math.max(1, Math.round(elapsedMs * 1e6)));
    }
  }

  async #write(member: Member, key: string): Promise<void> {
    this.writes++;
    const complete = this.#source.write(key);
    await member.ask({ type: 'invalidate', key });
    complete();
  }
}
