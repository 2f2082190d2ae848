import { CoveyError, show } from '../../../core/errors.js';
import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { BorrowedToken, CacheItem } from '../inputs.js';
import { Flag } from '../memory/entries.js';
import type { Copies } from './copies.js';
import type { Activity, Borrowing, BorrowRequest, Writer } from './key-state.js';
import type { Activities } from './key-states.js';

const isOwed = <V, Job>(writer: Writer<V, Job>): boolean =>
  writer.kind === 'put' && writer.call === undefined && !writer.refresh;

/** A holder's writes. Each is made here, under the write token and a live lease, when no other node has a copy. */
export class Writes<V, Job> {
  readonly borrowed = new Map<number, Activity<V, Job>>();
  /** Activities with an invalidation that no caller waits for any more. */
  readonly owing = new Set<Activity<V, Job>>();
  readonly #context: Context<V, Job>;
  readonly #activities: Activities<V, Job>;
  readonly #copies: Copies<V, Job>;

  constructor(context: Context<V, Job>, activities: Activities<V, Job>, copies: Copies<V, Job>) {
    this.#context = context;
    this.#activities = activities;
    this.#copies = copies;
  }

  add(activity: Activity<V, Job>, writer: Writer<V, Job>): void {
    activity.voidLoads();
    if (isOwed(writer)) this.#owe(activity, activity.writers.length);
    else activity.writers.push(writer);
  }

  /** Runs the waiting writers, or asks for the token. */
  advance(activity: Activity<V, Job>): void {
    const context = this.#context;
    const { owner, writers } = activity;
    for (let next = writers[0]; next && owner && !activity.borrowing; next = writers[0]) {
      if (this.#waitsToJoin(next)) return;
      if (!this.#mayRun(activity, owner, next)) {
        if (activity.request?.kind !== 'write' && context.isReady(owner) && !activity.readersTurn)
          this.#ask(activity, owner);
        return;
      }
      writers.shift();
      if (next.kind === 'borrow') this.#lend(activity, owner, next);
      else if (next.call !== undefined) this.#put(activity, next.item, next.call);
      else if (!next.refresh) this.#payDebt(activity);
      else if (activity.refresh?.phase === 'storing' && activity.refresh.load === next.refresh)
        this.#put(activity, next.item);
    }
  }

  onGranted(activity: Activity<V, Job>, from: Peer, { key, copy, fenceEpoch }: Message<'write-granted'>): void {
    const context = this.#context;
    activity.writable = true;
    context.fences.accept(from, fenceEpoch);
    if (!copy || copy.version !== context.config.valueVersion) return;
    try {
      this.#copies.storeCopy(key, from, copy, Flag.Master, { idleMs: 0, uses: copy.uses });
    } catch {
      // A value that cannot be decoded is a miss, and the update loads it instead.
    }
  }

  commit(activity: Activity<V, Job>, borrowing: Borrowing<V>, call: number, item?: CacheItem<V>, keep?: boolean): void {
    const context = this.#context;
    if ((context.joined && borrowing.confirming.length === 0) || !activity.owner) {
      this.#finishCommit(activity, borrowing, call, item, keep);
      return;
    }
    // A restarted owner does not wait for nodes that are not members, so their lease proves nothing.
    const id = context.nextId();
    borrowing.confirming.push({ id, call, item, keep });
    context.send(activity.owner, { type: 'locate', id, key: activity.key });
  }

  onLocated(activity: Activity<V, Job>, { id, exclusive }: Message<'located'>): void {
    const { borrowing } = activity;
    if (borrowing?.confirming[0]?.id !== id) return;
    const { call, item, keep } = borrowing.confirming[0];
    if (!exclusive) this.lose(activity);
    else {
      borrowing.confirming.shift();
      this.#finishCommit(activity, borrowing, call, item, keep);
    }
  }

  giveBack(activity: Activity<V, Job>, drop: boolean): void {
    const { borrowing } = activity;
    if (!borrowing) return;
    if (drop) this.#copies.discard(activity.key);
    for (const { call } of borrowing.confirming) this.#activities.reject(call, tokenLost(activity.key));
    this.borrowed.delete(borrowing.id);
    this.#activities.byCall.delete(borrowing.id);
    activity.borrowing = undefined;
    if (borrowing.notAfter === Number.POSITIVE_INFINITY) return;
    // The key moved while it was borrowed, so the token ends here and the old owner is owed nothing.
    Object.assign(activity, {
      owner: this.#context.ownerOf(activity.key),
      writable: false,
      listed: false,
      demand: undefined,
    });
  }

  /** Until when the borrowed token is certainly still this node's. */
  borrowedUntil({ owner, borrowing }: Activity<V, Job>): number {
    return owner && borrowing
      ? Math.min(borrowing.notAfter, this.#context.leasedUntil(owner))
      : Number.NEGATIVE_INFINITY;
  }

  lose(activity: Activity<V, Job>): void {
    const { borrowing } = activity;
    if (!borrowing) return;
    this.giveBack(activity, true);
    activity.writable = false;
    this.#context.out.push({ type: 'token-lost', token: borrowing.id, error: tokenLost(activity.key) });
  }

  /** Tells the application, once, that a borrowed token is holding someone up. */
  want({ borrowing }: Activity<V, Job>): void {
    if (!borrowing || borrowing.wanted) return;
    borrowing.wanted = true;
    this.#context.out.push({ type: 'token-wanted', token: borrowing.id });
  }

  /** Ends a write that will not be made. Its caller may have changed the source, so it leaves an invalidation. */
  abandon(activity: Activity<V, Job>, writer: Writer<V, Job>, error?: unknown): void {
    const place = activity.writers.indexOf(writer);
    activity.writers.splice(place, 1);
    if (writer.call === undefined) {
      activity.refresh = undefined;
      return;
    }
    this.#activities.reject(writer.call, error);
    // Without an error its caller gave up, and one that was going to write through has not touched the source.
    if (writer.kind === 'put' || (error && writer.purpose !== 'lock')) this.#owe(activity, place);
  }

  /** Gives up on the writers that have waited too long for a silent owner. Returns when the next one will have. */
  expire(activity: Activity<V, Job>, heardAt: number): number {
    const { now, config } = this.#context;
    for (const writer of activity.writers.filter((each) => !isOwed(each))) {
      const deadline = (this.#waitsToJoin(writer) ? writer.since : Math.max(writer.since, heardAt)) + config.timeoutMs;
      if (now < deadline) return deadline;
      this.abandon(activity, writer, unreachable(activity, writer, config.timeoutMs));
    }
    return Number.POSITIVE_INFINITY;
  }

  /** Forgets every invalidation that is owed, because a purge of everything takes their place. */
  forgive(): Activity<V, Job>[] {
    const forgiven = [...this.owing];
    for (const activity of forgiven) activity.writers = activity.writers.filter((writer) => !isOwed(writer));
    this.owing.clear();
    return forgiven;
  }

  /** It takes the abandoned write's `place`: no earlier write may undo it, and it may undo no later one. */
  #owe(activity: Activity<V, Job>, place: number): void {
    const { writers } = activity;
    if (!activity.borrowing) this.#copies.discard(activity.key);
    const owed = this.owing.has(activity) ? writers.findIndex(isOwed) : -1;
    if (owed >= place) return;
    this.owing.add(activity);
    writers.splice(place, 0, { kind: 'put', call: undefined, item: undefined, since: this.#context.now, asked: false });
    if (owed >= 0) writers.splice(owed, 1);
  }

  #payDebt(activity: Activity<V, Job>): void {
    this.owing.delete(activity);
    this.#put(activity, undefined);
  }

  /** A write can be confirmed at its end, but a lock must exclude others all along, and owners wait only for members. */
  #waitsToJoin(writer: Writer<V, Job>): boolean {
    return !this.#context.joined && writer.kind === 'borrow' && writer.purpose === 'lock';
  }

  #mayRun(activity: Activity<V, Job>, owner: Peer, writer: Writer<V, Job>): boolean {
    const context = this.#context;
    if (!activity.writable || activity.request || context.now >= context.leasedUntil(owner)) return false;
    return (context.joined || writer.asked) && (writer.kind === 'put' || context.fences.hasFence(owner));
  }

  #ask(activity: Activity<V, Job>, owner: Peer): void {
    const context = this.#context;
    const { key, writers } = activity;
    activity.abandonRequest();
    activity.overtaken = activity.readers.length > 0 ? activity.overtaken + 1 : 0;
    const id = context.nextId();
    activity.request = { kind: 'write', id };
    activity.listed = true;
    for (const writer of writers) writer.asked = true;
    const slot = context.entries.find(key);
    if (slot !== undefined) context.entries.use(context.now, slot);
    // A later writer may need the value even if the first does not, since the first can be abandoned or fail.
    const wantsCopy = writers.some((writer) => writer.kind === 'borrow' && writer.purpose === 'update');
    context.send(owner, { type: 'write-request', id, key, wantsCopy, hasCopy: slot !== undefined });
  }

  #lend(activity: Activity<V, Job>, owner: Peer, request: BorrowRequest): void {
    const { entries, fences, now, out } = this.#context;
    const slot = entries.find(activity.key);
    const fresh = slot !== undefined && now < entries.expiryOf(slot);
    const current = fresh ? { value: entries.valueAt(slot), tags: entries.tags.tagsOf(slot) } : undefined;
    if (slot !== undefined && !entries.has(slot, Flag.Master)) entries.setMaster(slot, true);
    const id = request.call;
    const tags = [...(request.tags ?? []), ...(current?.tags ?? [])];
    activity.borrowing = {
      id,
      tags,
      cacheable: true,
      notAfter: Number.POSITIVE_INFINITY,
      wanted: false,
      confirming: [],
    };
    this.borrowed.set(id, activity);
    this.#context.wake(this.borrowedUntil(activity));
    // The call stays in `byCall`: if its caller gives up just now, the token must still be given back.
    const value: BorrowedToken<V> = { id, fence: fences.nextFence(owner), current };
    out.push({ type: 'resolve', call: id, value });
  }

  #finishCommit(
    activity: Activity<V, Job>,
    borrowing: Borrowing<V>,
    call: number,
    item?: CacheItem<V>,
    keep?: boolean,
  ): void {
    if (this.#context.now >= this.borrowedUntil(activity)) {
      this.lose(activity);
      this.#activities.reject(call, tokenLost(activity.key));
      return;
    }
    this.#put(activity, borrowing.cacheable ? item : undefined, call);
    if (!keep) this.giveBack(activity, false);
  }

  #put(activity: Activity<V, Job>, item: CacheItem<V> | undefined, call?: number): void {
    const { entries } = this.#context;
    const { key, owner } = activity;
    const slot = entries.find(key);
    activity.voidLoads();
    if (item && owner) this.#copies.storeItem(key, owner, item, slot === undefined ? 1 : entries.usesOf(slot));
    else if (slot !== undefined) entries.remove(slot);
    if (call !== undefined) this.#activities.resolve(call);
  }
}

export function tokenLost(key?: string): CoveyError {
  return new CoveyError(
    'UNAVAILABLE',
    `the write token${key === undefined ? '' : ` for ${show(key)}`} was lost, because its owner or the membership engine ` +
      'could not be reached for a whole lease, or its owner changed. The write may or may not have happened.',
  );
}

function unreachable<V, Job>({ key, owner }: Activity<V, Job>, writer: Writer<V, Job>, timeoutMs: number): CoveyError {
  const locking = writer.kind === 'borrow' && writer.purpose === 'lock';
  const cause = owner
    ? `its owner ${show(owner.id)} has been out of reach, or has disagreed on who is in the fleet, for ${timeoutMs} ms`
    : `no member of the fleet has been found for ${timeoutMs} ms`;
  const outlook = locking ? '' : ' Nodes that still reach it may serve the old value; an invalidation will be retried.';
  return new CoveyError('UNAVAILABLE', `could not ${locking ? 'lock' : 'write'} ${show(key)}: ${cause}.${outlook}`);
}
