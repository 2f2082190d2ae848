import type { NodeId } from '../../core/adapters.js';
import { DeadlineQueue } from '../../core/deadline-queue.js';
import { KEYS_PER_INVALIDATION } from '../limits.js';
import type { Entry } from './entry.js';
import type { Turn } from './inputs.js';
import type { Route } from './route.js';

/** Ends with `peer`'s acknowledgement, or with the lease that covers the copies. */
interface Recall {
  readonly peer: NodeId | undefined;
  readonly entries: readonly Entry[];
}

interface PendingRecalls {
  recalls: number;
  readonly watchers: ((turn: Turn) => void)[];
}

/** Invalidates below entries that were dropped, and follows the strict ones until no copy of them can be in use. */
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

  start(turn: Turn, route: Route, entries: readonly Entry[]): void {
    const byHolder = new Map<NodeId, Entry[]>();
    for (const entry of entries) {
      if (entry.strict && entry.strandedUntil > turn.now) this.#await(undefined, [entry], entry.strandedUntil);
      for (const peer of entry.holders) {
        const held = byHolder.get(peer) ?? [];
        held.push(entry);
        byHolder.set(peer, held);
      }
    }
    for (const [peer, held] of byHolder) {
      for (let first = 0; first < held.length; first += KEYS_PER_INVALIDATION) {
        this.#send(turn, route, peer, held.slice(first, first + KEYS_PER_INVALIDATION));
      }
    }
    for (const entry of entries) if (!this.has(entry)) this.#onGone(entry);
  }

  /** Calls back, perhaps at once, when none of the entries can be in use below. */
  whenGone(turn: Turn, entries: readonly Entry[], then: (turn: Turn) => void): void {
    let left = 1;
    const watcher = (later: Turn): void => {
      if (--left === 0) then(later);
    };
    for (const entry of entries) if (this.#progress.get(entry)?.watchers.push(watcher)) left++;
    watcher(turn);
  }

  onAcknowledged(turn: Turn, peer: NodeId, id: number): void {
    if (this.#open.get(id)?.peer === peer) this.#end(turn, id);
  }

  onTick(turn: Turn): void {
    for (const id of this.#leaseEnds.due(turn.now)) this.#end(turn, id);
  }

  #send(turn: Turn, route: Route, peer: NodeId, entries: readonly Entry[]): void {
    // Renewals queue behind the invalidation, so only the lease as it stands now has to be waited for.
    const until = route.grantedUntil(peer);
    const awaited = until > turn.now && entries.some((entry) => entry.strict);
    const id = awaited ? this.#await(peer, entries, until) : undefined;
    route.revoke(turn, peer, { type: 'invalidate', server: route.server, keys: entries.map(({ key }) => key), id });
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

  #end(turn: Turn, id: number): void {
    const entries = this.#open.get(id)?.entries ?? [];
    this.#open.delete(id);
    this.#leaseEnds.delete(id);
    for (const entry of entries) {
      const progress = this.#progress.get(entry);
      if (!progress || --progress.recalls > 0) continue;
      this.#progress.delete(entry);
      this.#onGone(entry);
      for (const watcher of progress.watchers) watcher(turn);
    }
  }
}
