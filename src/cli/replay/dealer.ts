import { createHistogram, type RecordableHistogram } from 'node:perf_hooks';
import type { Member } from './fleet.js';
import type { Outcome } from './messages.js';
import type { Request } from './requests.js';
import type { Counts } from './separate-lrus.js';
import type { Source } from './source.js';

export type Latency = { p50: number; p99: number } | null;

/** Deals requests to the nodes in turn, with at most one under way on each, and judges every answer. */
export class Dealer {
  readonly counts: Counts = { localHits: 0, peerHits: 0, loads: 0, staleReads: 0 };
  requests = 0;
  writes = 0;
  readonly #source: Source;
  readonly #seats: { member: Member; busy: Promise<void> }[];
  readonly #nanoseconds: Record<Outcome, RecordableHistogram> = {
    localHits: createHistogram(),
    peerHits: createHistogram(),
    loads: createHistogram(),
  };

  constructor(members: readonly Member[], source: Source) {
    this.#source = source;
    this.#seats = members.map((member) => ({ member, busy: Promise.resolve() }));
  }

  /** Resolves once the request is on its way. Await each call before the next. */
  async deal({ type, key }: Request): Promise<void> {
    const seat = this.#seats[this.requests++ % this.#seats.length];
    if (!seat) throw new RangeError('There is no node to deal to.');
    await seat.busy;
    seat.busy = type === 'read' ? this.#read(seat.member, key) : this.#write(seat.member, key);
    // A failure is met at this node's next turn, or at the end.
    seat.busy.catch(() => {});
  }

  async finish(): Promise<void> {
    await Promise.all(this.#seats.map(({ busy }) => busy));
  }

  /** Null if no read had this outcome. */
  latencyMs(outcome: Outcome): Latency {
    const histogram = this.#nanoseconds[outcome];
    return histogram.count === 0 ? null : { p50: histogram.percentile(50) / 1e6, p99: histogram.percentile(99) / 1e6 };
  }

  async #read(member: Member, key: string): Promise<void> {
    const isFresh = this.#source.beginRead(key);
    const answer = await member.ask({ type: 'read', key });
    if (answer.type !== 'served') throw new Error(`A node answered a read with "${answer.type}".`);
    this.counts[answer.outcome]++;
    if (!isFresh(answer.value)) this.counts.staleReads++;
    this.#nanoseconds[answer.outcome].record(Math.max(1, Math.round(answer.elapsedMs * 1e6)));
  }

  async #write(member: Member, key: string): Promise<void> {
    this.writes++;
    const complete = this.#source.write(key);
    await member.ask({ type: 'invalidate', key });
    complete();
  }
}
