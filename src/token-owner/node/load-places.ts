import type { Cancel } from '../../core/adapters.js';
import { Fifo } from '../../core/fifo.js';

/** A shorter queue is not searched for runs that nobody waits for. */
const MIN_PRUNED_LENGTH = 64;

/** What `LoadPlaces` knows of one call of a loader. */
export interface Placed {
  /** Whether it waits for a place. */
  queued: boolean;
  /** Where it runs: in a place of its own, in that of a run which waits for it, or outside the limit. */
  place: 'own' | Placed | undefined;
  /** Set once it has made a read of its own. */
  nested: Nested | undefined;
}

interface Nested {
  /** The queued runs that it waits for. */
  readonly needed: Fifo<Placed>;
  /** The one that has its place. */
  borrower: Placed | undefined;
  /** A read of its own that has long been waiting for another node. */
  stuckOn: Waiter | undefined;
}

/** One read that a running loader waits for. */
interface Waiter {
  readonly run: Placed;
  /** Whether `offerToPeers` has found it waiting before. */
  seen: boolean;
}

/**
 * Keeps the running loaders within `maxConcurrentLoads`.
 *
 * A loader that reads another key waits for another loader. If every place were held by such a one, none could go on. So it
 * lends its place to the loads that it waits for, one at a time.
 *
 * The same can happen between nodes: A's loaders wait for loads that are queued on B, and B's for loads queued on A. So a
 * loader that has long been waiting for another node lends its place to the loads that other nodes wait for.
 */
export class LoadPlaces<Run extends Placed> {
  readonly #limit: number;
  readonly #begin: (run: Run) => void;
  readonly #prune: (run: Run) => void;
  /** Oldest first. A run that leaves out of turn stays in it, no longer `queued`. */
  #queue = new Fifo<Run>();
  #pruneAtLength = MIN_PRUNED_LENGTH;
  #taken = 0;
  /** For each key, the running loaders that wait for it, once for each of their reads. */
  readonly #waiters = new Map<string, Set<Waiter>>();
  /** The queued runs that other nodes wait for, as last reported. */
  #wantedByPeers = new Fifo<Run>();

  /** `prune` must end a queued run that nobody waits for any more. */
  constructor(limit: number, begin: (run: Run) => void, prune: (run: Run) => void) {
    this.#limit = limit;
    this.#begin = begin;
    this.#prune = prune;
  }

  /** Begins the run in a place of its own, if one is free. */
  take(run: Run): boolean {
    if (this.#taken >= this.#limit) return false;
    this.#taken++;
    run.place = 'own';
    this.#begin(run);
    return true;
  }

  enqueue(run: Run, keys: readonly string[]): void {
    if (this.#queue.length >= this.#pruneAtLength) {
      const waiting = this.drain().filter((each) => this.#isStillWanted(each));
      for (const each of waiting) this.#queue.push(each);
      this.#pruneAtLength = Math.max(MIN_PRUNED_LENGTH, 2 * waiting.length);
    }
    run.queued = true;
    this.#queue.push(run);
    for (const key of keys) for (const waiter of this.#waiters.get(key) ?? []) this.#need(waiter.run, run);
  }

  /** Begins a run outside the limit. */
  exempt(run: Run): void {
    run.queued = false;
    this.#begin(run);
  }

  /** Notes that a running loader waits for `key`, until the result is called. `needed` is that key's run, if it has one. */
  waitFor(run: Run, key: string, needed: Run | undefined): Cancel {
    const waiter = { run, seen: false };
    const waiters = this.#waiters.get(key) ?? new Set();
    this.#waiters.set(key, waiters.add(waiter));
    run.nested ??= { needed: new Fifo(), borrower: undefined, stuckOn: undefined };
    if (needed?.queued) this.#need(run, needed);
    return () => {
      if (run.nested?.stuckOn === waiter) run.nested.stuckOn = undefined;
      if (waiters.delete(waiter) && waiters.size === 0) this.#waiters.delete(key);
    };
  }

  /** Call again and again while other nodes wait for `runs`. A read that two calls find waiting has waited long. */
  offerToPeers(runs: Iterable<Run>, isLoadedHere: (key: string) => boolean): void {
    this.#wantedByPeers = new Fifo();
    for (const run of runs) this.#wantedByPeers.push(run);
    for (const [key, waiters] of this.#waiters) {
      if (isLoadedHere(key)) continue;
      for (const waiter of waiters) {
        const { run, seen } = waiter;
        waiter.seen = true;
        if (!seen || !run.nested) continue;
        run.nested.stuckOn = waiter;
        this.#lend(run);
      }
    }
  }

  /** The run has ended, or will never begin. */
  release(run: Run): void {
    const { place } = run;
    run.queued = false;
    const borrower = run.nested?.borrower;
    run.nested = undefined;
    if (borrower) {
      // It did not wait for the read after all, so the place stays taken.
      borrower.place = place;
      if (place !== 'own' && place?.nested) place.nested.borrower = borrower;
    } else if (place === 'own') {
      this.#taken--;
      const next = this.#queue.length > 0 ? this.#nextOf(this.#queue) : undefined;
      if (next) this.take(next);
    } else if (place?.nested) {
      place.nested.borrower = undefined;
      this.#lend(place);
    }
  }

  /** Empties the queue, and returns the runs that were waiting in it. */
  drain(): Run[] {
    const queue = this.#queue;
    this.#queue = new Fifo();
    return Array.from({ length: queue.length }, (_, index) => queue.at(index) as Run).filter(({ queued }) => queued);
  }

  #need(run: Placed, needed: Run): void {
    run.nested?.needed.push(needed);
    this.#lend(run);
  }

  #lend(lender: Placed): void {
    const { nested } = lender;
    if (!nested || nested.borrower) return;
    const next = this.#nextOf(nested.needed as Fifo<Run>) ?? (nested.stuckOn && this.#nextOf(this.#wantedByPeers));
    if (!next) return;
    nested.borrower = next;
    next.place = lender;
    this.#begin(next);
  }

  #nextOf(queue: Fifo<Run>): Run | undefined {
    for (let run = queue.shift(); run; run = queue.shift()) {
      if (!this.#isStillWanted(run)) continue;
      run.queued = false;
      return run;
    }
    return undefined;
  }

  #isStillWanted(run: Run): boolean {
    if (run.queued) this.#prune(run);
    return run.queued;
  }
}
