import type { NodeId } from '../../core/adapters.js';
import type { InvariantCheck } from '../../core/assert.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import { KEYS_PER_INVALIDATION } from '../limits.js';
import type { Entry } from './entry.js';
import type { LinkStep } from './outputs.js';
import type { Route } from './route.js';

/** A wait for the copies that one neighbour holds. It ends when `peer` acknowledges, or else when its lease ends. */
interface Recall {
  /** Undefined for stranded copies, whose holder cannot be asked. */
  readonly peer: NodeId | undefined;
  readonly entries: readonly Entry[];
}

/** How many recalls one entry still waits for, and whom to tell when none is left. */
interface PendingRecalls {
  recalls: number;
  readonly watchers: (() => void)[];
}

/**
 * Sends invalidations to the holders of entries that this node has dropped. Under strict freshness it also tracks each
 * such entry until no copy of it can be in use downstream.
 */
export class Recalls {
  invalidationsSent = 0;
  readonly #open = new Map<number, Recall>();
  readonly #leaseEnds = new DeadlineQueue<number>();
  readonly #progress = new Map<Entry, PendingRecalls>();
  readonly #nextId: () => number;
  readonly #onGone: (entry: Entry) => void;

  constructor(nextId: () => number, onGone: (entry: Entry) => void) {
    this.#nextId = nextId;
    this.#onGone = onGone;
  }

  get deadline(): number | undefined {
    return this.#leaseEnds.next;
  }

  get size(): number {
    return this.#progress.size;
  }

  has(entry: Entry): boolean {
    return this.#progress.has(entry);
  }

  /** The entries that are being recalled. */
  entries(): Iterable<Entry> {
    return this.#progress.keys();
  }

  start(step: LinkStep, route: Route, entries: readonly Entry[]): void {
    const byHolder = new Map<NodeId, Entry[]>();
    for (const entry of entries) {
      if (entry.strict && entry.strandedUntil > step.now) this.#await(undefined, [entry], entry.strandedUntil);
      for (const peer of entry.holders) {
        const held = byHolder.get(peer) ?? [];
        held.push(entry);
        byHolder.set(peer, held);
      }
    }
    for (const [peer, held] of byHolder) {
      for (let first = 0; first < held.length; first += KEYS_PER_INVALIDATION) {
        this.#send(step, route, peer, held.slice(first, first + KEYS_PER_INVALIDATION));
      }
    }
    for (const entry of entries) if (!this.has(entry)) this.#onGone(entry);
  }

  /** Calls `then`, perhaps at once, when none of the entries can be in use downstream. */
  whenGone(entries: readonly Entry[], then: () => void): void {
    let left = 1;
    const watcher = (): void => {
      if (--left === 0) then();
    };
    for (const entry of entries) if (this.#progress.get(entry)?.watchers.push(watcher)) left++;
    watcher();
  }

  onAcknowledged(peer: NodeId, id: number): void {
    if (this.#open.get(id)?.peer === peer) this.#end(id);
  }

  onTick(now: number): void {
    for (const id of this.#leaseEnds.due(now)) this.#end(id);
  }

  checkInvariants(check: InvariantCheck): void {
    const counts = new Map<Entry, number>();
    for (const [id, { entries }] of this.#open) {
      check.that(this.#leaseEnds.has(id), 'a recall ends with the lease, even if it is never acknowledged', id);
      for (const entry of entries) counts.set(entry, (counts.get(entry) ?? 0) + 1);
    }
    for (const [entry, { recalls }] of this.#progress) {
      check.that(counts.get(entry) === recalls, "an entry's count of recalls is right", entry.key);
    }
    check.that(counts.size === this.#progress.size, 'an entry is tracked until its last recall ends');
  }

  #send(step: LinkStep, route: Route, peer: NodeId, entries: readonly Entry[]): void {
    // A later renewal cannot reach the peer before this invalidation does, so only its present lease has to be waited for.
    const until = route.grantedUntil(peer);
    const awaited = until > step.now && entries.some((entry) => entry.strict);
    const id = awaited ? this.#await(peer, entries, until) : undefined;
    route.revoke(step, peer, { type: 'invalidate', server: route.server, keys: entries.map(({ key }) => key), id });
    this.invalidationsSent++;
  }

  #await(peer: NodeId | undefined, entries: readonly Entry[], until: number): number {
    const id = this.#nextId();
    this.#open.set(id, { peer, entries });
    this.#leaseEnds.set(id, until);
    for (const entry of entries) {
      const progress = this.#progress.get(entry) ?? { recalls: 0, watchers: [] };
      progress.recalls++;
      this.#progress.set(entry, progress);
    }
    return id;
  }

  #end(id: number): void {
    const entries = this.#open.get(id)?.entries ?? [];
    this.#open.delete(id);
    this.#leaseEnds.delete(id);
    for (const entry of entries) {
      const progress = this.#progress.get(entry);
      if (!progress || --progress.recalls > 0) continue;
      this.#progress.delete(entry);
      this.#onGone(entry);
      for (const watcher of progress.watchers) watcher();
    }
  }
}
