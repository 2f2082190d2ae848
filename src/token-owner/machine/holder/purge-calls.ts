import { CoveyError, show } from '../../../core/errors.js';
import { MAX_OWED_INVALIDATIONS } from '../../limits.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';

interface PurgeCall {
  /** Undefined once the caller has been told that it failed, or has given up. It is then retried until it is done. */
  call: number | undefined;
  readonly tag: string | undefined;
  readonly since: number;
  /** The owners that have yet to finish, each with the request that it has been sent, if any. */
  awaited: Map<Peer, number | undefined>;
}

/** The caller's part in `deleteByTag` and `clear`: every member of one view must say that it is done. */
export class PurgeCalls {
  readonly #context: Context;
  readonly #calls = new Set<PurgeCall>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** Whether a purge is waiting for an owner that can be reached. */
  get underWay(): boolean {
    return [...this.#calls].some(({ awaited }) => [...awaited.keys()].some((owner) => this.#context.isReady(owner)));
  }

  start(call: number | undefined, tag: string | undefined): void {
    const purge = { call, tag, since: this.#context.now, awaited: this.#everyOwner() };
    this.#calls.add(purge);
    this.#ask(purge);
    if (call === undefined) this.#limitOwed();
  }

  cancel(call: number): void {
    for (const purge of this.#calls) if (purge.call === call) this.#abandon(purge);
  }

  onDone(from: Peer, id: number): void {
    for (const purge of this.#calls) {
      if (purge.awaited.get(from) !== id || !purge.awaited.delete(from) || purge.awaited.size > 0) continue;
      this.#calls.delete(purge);
      if (purge.call !== undefined) this.#context.resolve(purge.call, 'purge', undefined);
    }
  }

  onReset(owner: Peer): void {
    for (const { awaited } of this.#calls) if (awaited.has(owner)) awaited.set(owner, undefined);
  }

  onViewChange(): void {
    for (const purge of this.#calls) purge.awaited = this.#everyOwner();
  }

  resume(): void {
    for (const purge of this.#calls) this.#ask(purge);
  }

  sweep(): void {
    const context = this.#context;
    const { timeoutMs } = context.config;
    for (const purge of this.#calls) {
      for (const owner of purge.awaited.size > 0 ? purge.awaited.keys() : [undefined]) {
        if (purge.call === undefined) break;
        context.probeIfQuiet(owner, purge.since);
        const deadline = Math.max(purge.since, context.heardAt(owner)) + timeoutMs;
        context.wake(Math.min(deadline, context.now + context.config.ownerTimeoutMs / 2));
        if (context.now < deadline) continue;
        context.reject(purge.call, unreachable(purge.tag, owner, timeoutMs));
        this.#abandon(purge);
      }
    }
  }

  #ask(purge: PurgeCall): void {
    const context = this.#context;
    context.wake(context.now + context.config.ownerTimeoutMs / 2);
    for (const [owner, asked] of purge.awaited) {
      if (asked !== undefined || !context.isReady(owner)) continue;
      const id = context.nextId();
      purge.awaited.set(owner, id);
      context.tell(owner, { type: 'purge-request', id, view: context.ring.id, tag: purge.tag });
    }
  }

  #abandon(purge: PurgeCall): void {
    purge.call = undefined;
    this.#limitOwed();
  }

  #limitOwed(): void {
    if (this.#calls.size <= MAX_OWED_INVALIDATIONS) return;
    const owed = [...this.#calls].filter(({ call }) => call === undefined);
    if (owed.length <= MAX_OWED_INVALIDATIONS) return;
    for (const purge of owed) this.#calls.delete(purge);
    this.start(undefined, undefined);
  }

  #everyOwner(): PurgeCall['awaited'] {
    return new Map(this.#context.ring.members.map(({ id }) => [this.#context.peer(id), undefined]));
  }
}

function unreachable(tag: string | undefined, owner: Peer | undefined, timeoutMs: number): CoveyError {
  const what = tag === undefined ? 'clear the cache' : `delete by the tag ${show(tag)}`;
  const who = owner ? `the member ${show(owner.id)} has been out of reach` : 'no member of the fleet has been found';
  return new CoveyError(
    'UNAVAILABLE',
    `could not ${what}: ${who} for ${timeoutMs} ms. Some old values may still be served; it will be retried.`,
  );
}
