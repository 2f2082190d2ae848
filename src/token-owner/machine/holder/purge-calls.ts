import { show } from '../../../core/errors.js';
import { MAX_OWED_INVALIDATIONS } from '../../limits.js';
import type { Context } from '../fleet/context.js';
import { unavailable } from '../fleet/health.js';
import type { Peer } from '../fleet/peer.js';
import { RESERVED, showKey } from '../key-names.js';

interface PurgeCall {
  /** Undefined once the caller has been told that it failed, or has given up. It is then retried until it is done. */
  call: number | undefined;
  readonly tag: string | undefined;
  readonly since: number;
  /** The owners that have yet to finish, each with the request that it has been sent, if any. */
  awaited: Map<Peer, number | undefined>;
}

function describe(tag: string | undefined): string {
  if (tag === undefined) return 'clear a part of the cache';
  const action = tag.startsWith(RESERVED) ? `clear ${showKey(tag)}` : `delete by the tag ${show(tag)}`;
  return `${action} in a part of the cache`;
}

/** The caller's part in `deleteByTag` and `clear`: every member of one view must say that it is done. */
export class PurgeCalls {
  readonly #context: Context;
  readonly #calls = new Set<PurgeCall>();
  /** The purges that a caller waits for. */
  readonly #byCall = new Map<number, PurgeCall>();
  /** By the id of each request that is out. */
  readonly #byRequest = new Map<number, PurgeCall>();
  readonly #busyKeys: () => number;

  constructor(context: Context, busyKeys: () => number) {
    this.#busyKeys = busyKeys;
    this.#context = context;
  }

  /** Whether a purge is waiting for an owner that can be reached. */
  get underWay(): boolean {
    return [...this.#calls].some(({ awaited }) => [...awaited.keys()].some((owner) => this.#context.isReady(owner)));
  }

  /** How many purges are being retried with no caller waiting. */
  get owed(): number {
    return this.#calls.size - this.#byCall.size;
  }

  start(call: number | undefined, tag: string | undefined): void {
    const purge = { call, tag, since: this.#context.now, awaited: this.#everyOwner() };
    this.#calls.add(purge);
    if (call !== undefined) this.#byCall.set(call, purge);
    this.#ask(purge);
    if (call === undefined) this.#limitOwed();
    else this.#expire(purge);
  }

  cancel(call: number): void {
    const purge = this.#byCall.get(call);
    if (purge) this.#abandon(purge);
  }

  onDone(from: Peer, id: number): void {
    const purge = this.#byRequest.get(id);
    if (purge?.awaited.get(from) !== id) return;
    this.#byRequest.delete(id);
    purge.awaited.delete(from);
    if (purge.awaited.size > 0) return;
    this.#calls.delete(purge);
    if (purge.call === undefined) return;
    this.#byCall.delete(purge.call);
    this.#context.countWrite(purge.since);
    this.#context.resolve(purge.call, 'purge', undefined);
  }

  onReset(owner: Peer): void {
    for (const { awaited } of this.#calls) {
      const id = awaited.get(owner);
      if (id === undefined) continue;
      this.#byRequest.delete(id);
      awaited.set(owner, undefined);
    }
  }

  onViewChange(): void {
    this.#byRequest.clear();
    for (const purge of this.#calls) purge.awaited = this.#everyOwner();
  }

  resume(): void {
    for (const purge of this.#calls) this.#ask(purge);
  }

  sweep(): void {
    for (const purge of this.#calls) this.#expire(purge);
  }

  /** Fails a purge that has waited too long for one of the owners, or asks for a sweep when it will have. */
  #expire(purge: PurgeCall): void {
    const context = this.#context;
    const { call, tag, since, awaited } = purge;
    if (call === undefined) return;
    const backlog = this.#calls.size + this.#busyKeys();
    const latest = Math.min(context.churnDeadline(since), context.fleetDeadline(since, backlog));
    for (const owner of awaited.size > 0 ? awaited.keys() : [undefined]) {
      context.probeIfQuiet(owner, since);
      const deadline = Math.min(context.writeDeadline(owner, since), latest);
      context.wake(Math.min(deadline, context.now + context.config.ownerTimeoutMs / 2));
      if (context.now < deadline) continue;
      context.counters.failedWrites++;
      context.reject(
        call,
        unavailable(context, describe(tag), owner, 'Some old values may still be served; it will be retried.'),
      );
      this.#abandon(purge);
      return;
    }
  }

  #ask(purge: PurgeCall): void {
    const context = this.#context;
    context.wake(context.now + context.config.ownerTimeoutMs / 2);
    for (const [owner, asked] of purge.awaited) {
      if (asked !== undefined || !context.isReady(owner)) continue;
      const id = context.nextId();
      purge.awaited.set(owner, id);
      this.#byRequest.set(id, purge);
      context.tell(owner, { type: 'purge-request', id, view: context.ring.id, tag: purge.tag });
    }
  }

  #abandon(purge: PurgeCall): void {
    if (purge.call !== undefined) this.#byCall.delete(purge.call);
    purge.call = undefined;
    this.#limitOwed();
  }

  #limitOwed(): void {
    if (this.owed <= MAX_OWED_INVALIDATIONS) return;
    for (const purge of this.#calls) {
      if (purge.call !== undefined) continue;
      this.#calls.delete(purge);
      for (const id of purge.awaited.values()) if (id !== undefined) this.#byRequest.delete(id);
    }
    this.start(undefined, undefined);
  }

  #everyOwner(): PurgeCall['awaited'] {
    return new Map(this.#context.ring.members.map(({ id }) => [this.#context.peer(id), undefined]));
  }
}
