import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { Copy, Message } from '../../messages.js';
import { UNMATCHED_VERSION } from '../copy-versions.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import { showKey } from '../key-names.js';
import { Flag } from '../memory/entries.js';
import { hasTags, mergeTags } from '../memory/tag-index.js';
import type { CacheCounters } from '../outputs.js';
import type { Copies } from './copies.js';
import { hasLoader, type KeyState, type Reader } from './key-state.js';
import type { KeyStates } from './key-states.js';
import type { Loads } from './loads.js';
import { giveUpAt, isImpatient, isStalled } from './read-wait.js';

type ReadGrant = Message<'read-granted' | 'fallback-granted'>;

const metUntagged = <Job>(reader: Reader<Job>): boolean => reader.metUntagged === true;

/**
 * A holder's reads: who is answered from an entry, who waits for the owner or a load, and for how long.
 *
 * One rule decides who may share an answer. A reader may have anything that was asked for after it began. It may have
 * what was asked for earlier only under a live lease, since then no write can have finished without this node hearing.
 *
 * A reader that names tags is never given a copy that lacks one: a purge of that tag would have passed the copy by.
 */
export class Reads<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #states: KeyStates<V, Job>;
  readonly #copies: Copies<V, Job>;
  readonly #loads: Loads<V, Job>;

  constructor(context: Context<V, Job>, states: KeyStates<V, Job>, copies: Copies<V, Job>, loads: Loads<V, Job>) {
    this.#loads = loads;
    this.#context = context;
    this.#states = states;
    this.#copies = copies;
  }

  /** Answers the waiting readers, or sets going what will. */
  advance(state: KeyState<V, Job>): void {
    const context = this.#context;
    const { owner } = state;
    if (state.readers.length > 0) this.#serveOwnCopy(state);
    if (state.readers.length > 0) context.startWaitingFor(owner);
    if (state.readers.length > 0 && context.now >= context.silentFrom(owner)) this.#passSilentOwner(state);
    // Only the newest reader is looked at, or each would pay for all before it. A sweep finds the others.
    const newest = state.readers.at(-1);
    if (newest && isImpatient(newest) && !state.uncachedLoad && isStalled(context, state)) this.#stopWaiting(state);
    if (state.readers.length === 0 || !owner || !context.isReadyFor(owner, state.key)) return;
    if (state.load) {
      if (!context.caching) return;
      state.load.founders ??= new Set(state.load.readers.map(({ call }) => call));
      for (const reader of state.readers.splice(0)) state.load.readers.push(reader);
    } else if (!state.request && !state.borrowing && (!state.writers.first || state.readersTurn)) {
      // An owner that has just sent readers to the source would say the same again, for as long as it is asked. But it is
      // tried once for each uncached load: those of a busy key with a slow loader overlap, and would otherwise never end.
      const inVain = state.uncachedLoad && (state.ownerTried || isStalled(context, state));
      if (state.refresh?.phase !== 'loading' && !inVain) this.ask(state, owner, state.readers.splice(0));
    }
  }

  /**
   * Sends the readers to the source without the owner. A reader that comes while such a load runs waits for the next
   * one: the load may have read the source before a write that finished before this reader began.
   */
  bypassOwner(state: KeyState<V, Job>): void {
    const early = state.request?.kind === 'read' ? state.request.readers.splice(0) : [];
    state.readers = this.#states.missWithoutLoader(early.concat(state.readers));
    state.ownerTried = true;
    if (state.readers.length > 0 && !state.uncachedLoad) this.#loadUncached(state, state.readers.splice(0));
  }

  /** `bypassOwner`, but without going through the readers that are already waiting for the next uncached load. */
  #passSilentOwner(state: KeyState<V, Job>): void {
    if (!state.uncachedLoad) this.bypassOwner(state);
    else if (!hasLoader(state.readers.at(-1) as Reader<Job>)) this.#states.missWithoutLoader(state.readers.splice(-1));
  }

  /** Sends the readers that have waited too long to the source, or asks for a sweep when they will have. */
  expire(state: KeyState<V, Job>): void {
    const context = this.#context;
    const { owner } = state;
    const waiting = state.waitingReaders;
    if (waiting.length === 0) return;
    const earliest = (since: number, reader: Reader<Job>): number => Math.min(since, reader.since);
    const since = waiting.reduce(earliest, Infinity);
    context.probeIfQuiet(owner, since);
    if (context.hasWaitedTooLong(owner, since)) this.bypassOwner(state);
    const loading = state.load !== undefined || state.refresh?.phase === 'loading';
    if (loading && owner && context.isReadyFor(owner, state.key)) state.loadSeenAt = context.now;
    const at = giveUpAt(context, state, state.waitingReaders.filter(isImpatient).reduce(earliest, Infinity));
    if (context.now < at) context.wake(at);
    else {
      if (state.request) state.request.stalled = true;
      this.#stopWaiting(state);
    }
  }

  onDelayed(state: KeyState<V, Job>, { id, loading }: Message<'delayed'>): void {
    if (state.request?.id !== id) return;
    const { now, config } = this.#context;
    if (state.request.kind === 'write') state.request.lentElsewhere = true;
    else if (loading) state.loadSeenAt = now;
    // The owner will act within a lease, which a reader may be allowed to wait for.
    else if (config.patienceMs < config.leaseMs) {
      state.request.stalled = true;
      if (!state.uncachedLoad) this.#stopWaiting(state);
    }
  }

  /** Sends the readers that `readWaitMs` applies to to the source. The request stays out, and the others wait for it. */
  #stopWaiting(state: KeyState<V, Job>): void {
    const leaving = state.waitingReaders.filter(isImpatient);
    if (leaving.length === 0) return;
    const stays = (reader: Reader<Job>): boolean => !isImpatient(reader);
    if (state.request?.kind === 'read') state.request.readers = state.request.readers.filter(stays);
    state.readers = state.readers.filter(stays);
    state.ownerTried = false;
    this.#loadUncached(state, leaving);
  }

  /** An earlier uncached load goes on for its own readers. */
  #loadUncached(state: KeyState<V, Job>, readers: Reader<Job>[]): void {
    this.#context.counters.uncachedReads += readers.length;
    state.uncachedLoad = this.#loads.start(state, readers, undefined, true);
  }

  onReadGranted(state: KeyState<V, Job>, readers: Reader<Job>[], from: Peer, grant: ReadGrant): void {
    const { copy, key } = grant;
    const extended = copy.version !== this.#context.config.valueVersion;
    const slot = this.storeGranted(state.key, from, grant, extended ? [] : readers);
    if (slot === undefined && !extended) return;
    state.readers = readers.concat(state.readers);
    if (slot === undefined) {
      // The value holds a class that this node lacks, as it may during a rolling deployment.
      this.bypassOwner(state);
      return;
    }
    // Readers that began before the request may have the value even without a lease. Those that came later need one.
    const later = state.readers.splice(
      this.#context.entries.isServable(this.#context.now, slot) ? Infinity : readers.length,
    );
    if (!this.#serve(state, slot, 'peerHits', grant.type === 'fallback-granted')) this.bypassOwner(state);
    state.readers = state.readers.concat(later);
    if (!this.#copies.fits(key, copy)) this.#copies.discard(key);
  }

  /**
   * `key` is the caller's own string, which a later hit may then match without comparing characters.
   * Returns the slot. If the value cannot be decoded, it rejects the readers instead.
   */
  storeGranted(
    key: string,
    from: Peer,
    { copy, master }: ReadGrant,
    readers: readonly Reader<Job>[],
  ): number | undefined {
    try {
      return this.#copies.storeCopy(key, from, copy, master ? Flag.Master : 0, 0, master ? copy.uses + 1 : 1);
    } catch (cause) {
      const message = `the value of ${showKey(key)} from another node could not be decoded: ${reasonOf(cause)}`;
      const error = new CoveyError('CORRUPT', `${message} Change valueVersion when a codec changes.`, { cause });
      for (const reader of readers) this.#states.reject(reader.call, error);
      return undefined;
    }
  }

  onLoadGranted(state: KeyState<V, Job>, readers: Reader<Job>[], from: Peer, grant: Message<'load-granted'>): void {
    const all = readers.concat(state.readers.splice(0));
    if (grant.narrowly) this.#context.policy.missedNarrowly?.();
    if (grant.copy) this.#keepForErrors(grant.key, from, grant.copy);
    if (all.some(hasLoader)) state.load = this.#loads.start(state, all, grant);
    else state.readers = this.#states.missWithoutLoader(readers).concat(all.slice(readers.length));
  }

  onMiss(state: KeyState<V, Job>, readers: Reader<Job>[], { stalled }: Message<'miss'>): void {
    state.readers = this.#states.missWithoutLoader(readers).concat(state.readers);
    if (stalled) this.bypassOwner(state);
  }

  onRefreshAnswer(state: KeyState<V, Job>, granted: boolean): void {
    if (state.refresh?.phase !== 'asking') return;
    const load = granted ? this.#loads.start(state, [state.refresh.reader]) : undefined;
    // The reader that set the refresh going has already been answered from the entry.
    load?.readers.splice(0);
    state.refresh = load && { phase: 'loading', load };
  }

  #serveOwnCopy(state: KeyState<V, Job>): void {
    const { entries, now } = this.#context;
    const slot = this.#copies.findDecoded(state.key);
    if (slot === undefined || !entries.isServable(now, slot)) return;
    if (this.#serve(state, slot, 'localHits') && entries.keyAt(slot) !== undefined) entries.use(now, slot);
  }

  /** Answers the waiting readers from an entry, unless it is too old. If some need tags that it lacks, it is removed. */
  #serve(state: KeyState<V, Job>, slot: number, counter: keyof CacheCounters, loadFailed = false): boolean {
    const { entries, now, config, counters } = this.#context;
    const expiresAt = entries.expiryOf(slot);
    if (now >= expiresAt + (loadFailed ? config.staleIfErrorMs : config.staleWhileRevalidateMs)) return false;
    const tags = entries.tags.tagsOf(slot);
    const suits = (reader: Reader<Job>): boolean => hasTags(tags, reader.tags);
    const unsuited = this.#states.missWithoutLoader(state.readers.filter((reader) => !suits(reader)));
    const waiting = state.readers.filter(suits);
    // The new entry keeps the old one's tags too, or two callers with different tags would replace each other's for ever.
    state.readers = unsuited.map((reader) => ({ ...reader, tags: mergeTags(reader.tags, tags), metUntagged: true }));
    // An expired value goes only to readers with a loader, since they can set its replacement going.
    const readers = now < expiresAt ? waiting : this.#states.missWithoutLoader(waiting);
    counters[counter] += readers.length;
    if (now >= expiresAt) counters.expiredHits += readers.length;
    for (const reader of readers) this.#states.answer(reader, slot);
    if (unsuited.length > 0) entries.remove(slot, true);
    else if (!loadFailed && entries.isDue(now, slot)) this.#askToRefresh(state, slot, readers.find(hasLoader));
    return true;
  }

  #askToRefresh(state: KeyState<V, Job>, slot: number, reader: Reader<Job> | undefined): void {
    const context = this.#context;
    const { owner, key } = state;
    const occupied = state.refresh ?? state.load ?? state.borrowing ?? state.writers.first;
    if (!reader || !owner || occupied || !context.caching || !context.isReady(owner)) return;
    if (context.entries.has(slot, Flag.Refreshing)) return;
    context.entries.mark(slot, Flag.Refreshing, true);
    const tags = context.entries.tags.tagsOf(slot);
    state.refresh = { phase: 'asking', reader: { ...reader, tags } };
    context.tell(owner, { type: 'refresh-request', key });
  }

  /** Asks the owner for the key, on behalf of `readers`. */
  ask(state: KeyState<V, Job>, owner: Peer, readers: Reader<Job>[]): void {
    const context = this.#context;
    const { key } = state;
    const id = context.nextId();
    state.request = { kind: 'read', id, stalled: false, readers };
    state.refresh = undefined;
    // Whatever the owner grants takes the place of a write token.
    state.writable = false;
    context.policy.missedLocally?.(key);
    const tags = readers.find(metUntagged)?.tags;
    context.tell(owner, {
      type: 'read',
      id,
      key,
      canLoad: readers.some(hasLoader),
      version: tags && owner.protocol < 2 ? UNMATCHED_VERSION : context.config.valueVersion,
      tags,
    });
  }

  #keepForErrors(key: string, owner: Peer, copy: Copy): void {
    try {
      this.#copies.storeCopy(key, owner, copy, Flag.Master, copy.idleMs, copy.uses);
    } catch {
      // It was only a fallback, and the load is about to replace it.
    }
  }
}
