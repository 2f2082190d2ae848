import { CoveyError } from '../../../core/errors.js';
import type { Message } from '../../messages.js';
import { isOfVersion } from '../copy-versions.js';
import type { Context } from '../fleet/context.js';
import { unavailable } from '../fleet/health.js';
import type { Peer } from '../fleet/peer.js';
import type { CacheItem } from '../inputs.js';
import { showKey } from '../key-names.js';
import { Flag } from '../memory/entries.js';
import type { BorrowedToken } from '../outputs.js';
import type { Copies } from './copies.js';
import type { Borrowing, BorrowRequest, KeyState, Writer } from './key-state.js';
import type { KeyStates } from './key-states.js';
import { isOwed } from './writer-queue.js';

const WILL_BE_RETRIED = 'Other nodes may still serve the old value; an invalidation will be retried.';

/** Whether a caller waits for it, and it is not a lock. */
const isWrite = <V, Job>(writer: Writer<V, Job>): boolean =>
  writer.kind === 'put' ? writer.call !== undefined : writer.purpose !== 'lock';

const isRemoval = <V, Job>(writer: Writer<V, Job>): boolean => writer.kind === 'put' && !writer.item && !writer.refresh;

/** A holder's writes. Each is made here, under the write token and a live lease, when no other node has a copy. */
export class Writes<V, Job> {
  readonly borrowed = new Map<number, KeyState<V, Job>>();
  /** KeyStates with an invalidation that no caller waits for any more. */
  readonly owing = new Set<KeyState<V, Job>>();
  readonly #context: Context<V, Job>;
  readonly #states: KeyStates<V, Job>;
  readonly #copies: Copies<V, Job>;

  constructor(context: Context<V, Job>, states: KeyStates<V, Job>, copies: Copies<V, Job>) {
    this.#context = context;
    this.#states = states;
    this.#copies = copies;
  }

  add(state: KeyState<V, Job>, writer: Writer<V, Job>): void {
    state.invalidateLoads();
    state.addWriter(isOwed(writer) ? this.#owe(state) : writer);
  }

  /** Runs the waiting writers, or asks for the token. */
  advance(state: KeyState<V, Job>): void {
    const context = this.#context;
    const { owner, writers } = state;
    for (let next = writers.first; next && owner && !state.borrowing; next = writers.first) {
      if (this.#waitsToJoin(next)) return;
      if (!this.#mayRun(state, owner, next)) {
        const mayAsk = state.request?.kind !== 'write' && !state.readersTurn;
        if (mayAsk && context.isReadyFor(owner, state.key)) this.#ask(state, owner);
        return;
      }
      writers.remove(next);
      if (isWrite(next)) context.countWrite(next.since);
      if (next.kind === 'borrow') this.#lend(state, owner, next);
      else if (next.call !== undefined) {
        this.#put(state, next.item);
        this.#states.resolve(next.call, 'put', undefined);
      } else if (!next.refresh) this.#payDebt(state);
      else if (state.refresh?.phase === 'storing' && state.refresh.load === next.refresh) this.#put(state, next.item);
    }
  }

  onGranted(state: KeyState<V, Job>, from: Peer, { key, copy, fenceEpoch, removed }: Message<'write-granted'>): void {
    const context = this.#context;
    if (removed) {
      this.#onRemoved(state);
      return;
    }
    state.writable = true;
    context.fences.accept(from, fenceEpoch);
    if (!copy || !isOfVersion(copy, context.config.valueVersion)) return;
    try {
      this.#copies.storeCopy(key, from, copy, Flag.Master, 0, copy.uses);
    } catch {
      // A value that cannot be decoded is a miss, and the update loads it instead.
    }
  }

  commit(state: KeyState<V, Job>, borrowing: Borrowing<V>, call: number, item?: CacheItem<V>, keep?: boolean): void {
    const context = this.#context;
    if ((context.joined && borrowing.confirming.length === 0) || !state.owner) {
      this.#finishCommit(state, borrowing, call, item, keep);
      return;
    }
    // A client's lease proves nothing: the owner may have restarted, not waited for it, and given the token to another
    // node. So the client asks the owner whether the token is still its own.
    const id = context.nextId();
    borrowing.confirming.push({ id, call, item, keep });
    context.tell(state.owner, { type: 'locate', id, key: state.key });
  }

  onLocated(state: KeyState<V, Job>, { id, exclusive }: Message<'located'>): void {
    const { borrowing } = state;
    if (borrowing?.confirming[0]?.id !== id) return;
    const { call, item, keep } = borrowing.confirming[0];
    if (!exclusive) this.lose(state);
    else {
      borrowing.confirming.shift();
      this.#finishCommit(state, borrowing, call, item, keep);
    }
  }

  giveBack(state: KeyState<V, Job>, drop: boolean): void {
    const { borrowing } = state;
    if (!borrowing) return;
    if (drop) this.#copies.discard(state.key);
    for (const { call } of borrowing.confirming) this.#states.reject(call, tokenLost(state.key));
    this.borrowed.delete(borrowing.id);
    this.#states.byCall.delete(borrowing.id);
    state.borrowing = undefined;
    state.lentAt = this.#context.now;
    if (borrowing.notAfter === Number.POSITIVE_INFINITY) return;
    // The key moved while it was borrowed, so the token ends here and the old owner is owed nothing.
    const owner = this.#context.ownerOf(state.key);
    if (owner !== state.owner) Object.assign(state, { owner, listed: false, callback: undefined });
    state.writable = false;
  }

  /** Until when the borrowed token is certainly still this node's. */
  borrowedUntil({ owner, borrowing }: KeyState<V, Job>): number {
    return owner && borrowing
      ? Math.min(borrowing.notAfter, this.#context.leasedUntil(owner))
      : Number.NEGATIVE_INFINITY;
  }

  lose(state: KeyState<V, Job>): void {
    const { borrowing } = state;
    if (!borrowing) return;
    this.giveBack(state, true);
    state.writable = false;
    if (borrowing.purpose !== 'lock') this.#context.counters.failedWrites++;
    this.#context.emit({ type: 'token-lost', token: borrowing.id, error: tokenLost(state.key) });
  }

  /** Tells the application, once, that a borrowed token is holding someone up. */
  want({ borrowing }: KeyState<V, Job>): void {
    if (!borrowing || borrowing.wanted) return;
    borrowing.wanted = true;
    this.#context.emit({ type: 'token-wanted', token: borrowing.id });
  }

  /** Ends a write that will not be made. Its caller may have changed the source, so it leaves an invalidation. */
  abandon(state: KeyState<V, Job>, writer: Writer<V, Job>, error?: unknown): void {
    // No error means that the caller gave up. A caller that gave up on a `borrow` has not touched the source yet.
    const owes = writer.call !== undefined && (writer.kind === 'put' || (error && writer.purpose !== 'lock'));
    // The invalidation takes the write's own place. Any earlier, and a `set` queued before that write would bring an old
    // value back; any later, and it would remove a newer one.
    state.writers.remove(writer, owes ? this.#owe(state) : undefined);
    if (writer.call === undefined) state.refresh = undefined;
    else this.#states.reject(writer.call, error);
  }

  /** Gives up on the writers that have waited too long for the fleet. Returns when the next one will have. */
  expire(state: KeyState<V, Job>): number {
    const context = this.#context;
    if (state.request?.kind === 'write' && state.request.lentElsewhere) state.lentElsewhereAt = context.now;
    for (let writer = state.writers.firstAwaited; writer; writer = state.writers.firstAwaited) {
      const deadline = this.#deadlineOf(state, writer);
      if (context.now < deadline) return deadline;
      if (isWrite(writer)) context.counters.failedWrites++;
      const locking = writer.kind === 'borrow' && writer.purpose === 'lock';
      const what = `${locking ? 'lock' : 'write'} ${showKey(state.key)}`;
      this.abandon(state, writer, unavailable(context, what, state.owner, locking ? '' : WILL_BE_RETRIED));
    }
    return Number.POSITIVE_INFINITY;
  }

  #deadlineOf(state: KeyState<V, Job>, writer: Writer<V, Job>): number {
    const context = this.#context;
    const { owner, borrowing, lentAt = writer.since, lentElsewhereAt = writer.since } = state;
    const deadline = context.writeDeadline(owner, writer.since);
    if (this.#waitsToJoin(writer)) return Math.min(deadline, writer.since + context.config.timeoutMs);
    // A write waits behind this node's own however long that takes, since they are moving. A lock waits for any holder.
    if (borrowing) return deadline;
    const since = Math.max(writer.since, lentAt, isWrite(writer) ? writer.since : lentElsewhereAt);
    const fleetDeadline = context.fleetDeadline(Math.max(since, lentElsewhereAt), this.#states.byKey.size);
    return Math.min(deadline, context.churnDeadline(since), fleetDeadline);
  }

  /** Forgets every invalidation that is owed, because a purge of everything takes their place. */
  forgive(): KeyState<V, Job>[] {
    const forgiven = [...this.owing];
    for (const state of forgiven) state.writers.forgiveDebt();
    this.owing.clear();
    return forgiven;
  }

  /** Returns an invalidation that no caller waits for, which must be queued. */
  #owe(state: KeyState<V, Job>): Writer<V, Job> {
    if (!state.borrowing) this.#copies.discard(state.key);
    this.owing.add(state);
    return { kind: 'put', call: undefined, item: undefined, since: this.#context.now, asked: false };
  }

  /** The owner has removed every copy. That ends the removals that began before it was asked to, and no later one. */
  #onRemoved(state: KeyState<V, Job>): void {
    state.listed = false;
    state.writable = false;
    state.invalidateLoads();
    for (const writer of state.writers) {
      if (!writer.asked) continue;
      state.writers.remove(writer);
      if (writer.call === undefined) this.owing.delete(state);
      else {
        this.#context.countWrite(writer.since);
        this.#states.resolve(writer.call, 'put', undefined);
      }
    }
  }

  #payDebt(state: KeyState<V, Job>): void {
    this.owing.delete(state);
    this.#put(state, undefined);
  }

  /**
   * A lock waits until this node is a member. An owner that restarts waits only for members, so it could give the lock
   * to another node meanwhile. A write can find that out when it commits, but a lock must exclude others all along.
   */
  #waitsToJoin(writer: Writer<V, Job>): boolean {
    return !this.#context.joined && writer.kind === 'borrow' && writer.purpose === 'lock';
  }

  #mayRun(state: KeyState<V, Job>, owner: Peer, writer: Writer<V, Job>): boolean {
    const context = this.#context;
    if (!state.writable || state.request || context.now >= context.leasedUntil(owner)) return false;
    return (context.joined || writer.asked) && (writer.kind === 'put' || context.fences.hasFence(owner));
  }

  #ask(state: KeyState<V, Job>, owner: Peer): void {
    const context = this.#context;
    const { key, writers } = state;
    state.abandonRequest();
    state.overtaken = state.readers.length > 0 ? state.overtaken + 1 : 0;
    const id = context.nextId();
    // An owner of an earlier release does not say what a request waits for.
    state.request = { kind: 'write', id, stalled: false, lentElsewhere: owner.protocol < 2 };
    state.listed = true;
    writers.markAsked();
    const slot = context.entries.find(key);
    // The owner forgets a node that only removes, so that node's copy and load must go before the request does. Otherwise
    // another node's write could finish, revoking nothing here, while the answer is still on its way.
    const removes = writers.every(isRemoval);
    if (removes) state.invalidateLoads();
    if (slot !== undefined && removes) context.entries.remove(slot, true);
    else if (slot !== undefined) context.entries.use(context.now, slot);
    // A later writer may need the value even if the first does not, since the first can be abandoned or fail.
    const wantsCopy = writers.updates > 0;
    context.tell(owner, {
      type: 'write-request',
      id,
      key,
      wantsCopy,
      hasCopy: slot !== undefined && !removes,
      removes,
    });
  }

  #lend(state: KeyState<V, Job>, owner: Peer, request: BorrowRequest): void {
    const { entries, fences, now } = this.#context;
    const slot = this.#copies.findDecoded(state.key);
    const fresh = slot !== undefined && now < entries.expiryOf(slot) && this.#context.isCurrent;
    const current = fresh ? entries.itemAt(slot) : undefined;
    if (slot !== undefined && !entries.has(slot, Flag.Master)) entries.setMaster(slot, true);
    const id = request.call;
    const tags = [...(request.tags ?? []), ...(current?.tags ?? [])];
    state.borrowing = {
      id,
      began: this.#context.nextId(),
      purpose: request.purpose,
      tags,
      cacheable: true,
      notAfter: Number.POSITIVE_INFINITY,
      wanted: false,
      confirming: [],
    };
    this.borrowed.set(id, state);
    this.#context.wake(this.borrowedUntil(state));
    // The call stays in `byCall`: if its caller gives up just now, the token must still be given back.
    const value: BorrowedToken<V> = { id, fence: fences.nextFence(owner), current };
    this.#context.resolve(id, 'borrow', value);
  }

  #finishCommit(
    state: KeyState<V, Job>,
    borrowing: Borrowing<V>,
    call: number,
    item?: CacheItem<V>,
    keep?: boolean,
  ): void {
    if (this.#context.now >= this.borrowedUntil(state)) {
      this.lose(state);
      this.#states.reject(call, tokenLost(state.key));
      return;
    }
    if (this.#states.recentPurges.covers(borrowing.began, item?.tags, borrowing.tags)) borrowing.cacheable = false;
    // No owner would revoke a value that was stored under a token which the key's new owner has not accepted.
    const accepted = borrowing.notAfter === Number.POSITIVE_INFINITY;
    this.#put(state, borrowing.cacheable && accepted ? item : undefined);
    this.#states.resolve(call, 'commit', undefined);
    if (keep) borrowing.aheadOfSource = item !== undefined;
    else this.giveBack(state, false);
  }

  #put(state: KeyState<V, Job>, item: CacheItem<V> | undefined): void {
    const { entries } = this.#context;
    const { key, owner } = state;
    const slot = entries.find(key);
    state.invalidateLoads();
    if (item && item.ttlMs !== 0 && owner)
      this.#copies.storeItem(key, owner, item, slot === undefined ? 1 : entries.usesOf(slot));
    else if (slot !== undefined) entries.remove(slot, true);
  }
}

export function tokenLost(key?: string): CoveyError {
  return new CoveyError(
    'UNAVAILABLE',
    `the write token${key === undefined ? '' : ` for ${showKey(key)}`} was lost, because its owner or the membership engine ` +
      'could not be reached for a whole lease, or its owner changed. The write may or may not have happened.',
  );
}
