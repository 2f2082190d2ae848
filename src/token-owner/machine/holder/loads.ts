import { IdTable } from '../../../core/id-table.js';
import { REFRESH_RETRY_MS } from '../../limits.js';
import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { CacheItem } from '../inputs.js';
import { hasTags } from '../memory/tag-index.js';
import type { Copies } from './copies.js';
import { hasLoader, type KeyState, type Load, type Reader } from './key-state.js';
import type { KeyStates } from './key-states.js';
import { judgeLateTags, mayHaveLateTags } from './late-tags.js';

const NO_READERS: readonly never[] = [];

/** A holder's loads: it starts a reader's loader, and decides who gets the result and whether it is kept. */
export class Loads<V, Job> {
  readonly byId = new IdTable<Load<V, Job>>();
  readonly #context: Context<V, Job>;
  readonly #states: KeyStates<V, Job>;
  readonly #copies: Copies<V, Job>;

  constructor(context: Context<V, Job>, states: KeyStates<V, Job>, copies: Copies<V, Job>) {
    this.#context = context;
    this.#states = states;
    this.#copies = copies;
  }

  /** Runs the loader of the first reader that has one and has not given up. */
  start(
    state: KeyState<V, Job>,
    readers: Reader<Job>[],
    grant?: Message<'load-granted'>,
    uncached?: true,
  ): Load<V, Job> {
    const context = this.#context;
    if (readers.length > 1) {
      const leader = readers.findIndex((reader) => hasLoader(reader) && this.#states.isWaiting(reader));
      if (leader !== 0) readers.unshift(...readers.splice(leader < 0 ? readers.findIndex(hasLoader) : leader, 1));
    }
    const { call, job, tags } = readers[0] as Reader<Job>;
    const load = {
      id: context.nextId(),
      call,
      state,
      tags,
      founders: undefined,
      uses: grant?.uses ?? 0,
      ownerWantsCopy: grant?.wantsCopy === true,
      readers,
    };
    this.byId.set(load.id, load);
    this.#states.byTag?.changed.add(state);
    context.counters.loads++;
    context.emit({ type: 'load', load: load.id, key: state.key, job: job as Job, call, uncached });
    return load;
  }

  isAwaited(id: number): boolean {
    const load = this.byId.get(id);
    if (!load) return true;
    const { refresh } = load.state;
    return (refresh?.phase === 'loading' && refresh.load === load) || load.readers.some(this.#states.isWaiting);
  }

  /** Returns the readers that may not have this result, and must read again. */
  onLoaded(load: Load<V, Job>, item: CacheItem<V> | undefined): readonly Reader<Job>[] {
    const context = this.#context;
    const { state } = load;
    const { owner, refresh } = state;
    const late = mayHaveLateTags(load, item) ? judgeLateTags(load, item, this.#states.recentPurges) : undefined;
    const tags = late ? late.tags : load.tags;
    const turnedAway = late?.turnedAway ?? NO_READERS;
    const keeps = item && item.ttlMs !== 0 && late?.mayKeep !== false;
    const kept = keeps ? { value: item.value, bytes: item.bytes, ttlMs: item.ttlMs, tags } : undefined;
    let slot: number | undefined;
    if (state.load === load && owner) {
      if (kept) slot = this.#storeLoaded(load, owner, kept);
      else this.#copies.discard(state.key);
      state.loadFailed = !kept && state.callback !== undefined;
    } else if (refresh?.phase === 'loading' && refresh.load === load) {
      load.tags = tags;
      state.refresh = { phase: 'storing', load };
      state.addWriter({ kind: 'put', call: undefined, item: kept, refresh: load, since: context.now, asked: false });
    }
    if (late?.purged && owner) context.tell(owner, { type: 'purged-in-use', key: state.key });
    else if (!item) this.#reportPurgeDuring(load);
    context.counters.sharedLoads += Math.max(0, load.readers.length - turnedAway.length - 1);
    let skipped = 0;
    for (const reader of load.readers) {
      if (reader === turnedAway[skipped]) skipped++;
      else if (!reader.wantsEntry) this.#states.resolve(reader.call, 'read', item?.value);
      else if (slot === undefined) this.#states.resolve(reader.call, 'read', undefined);
      else this.#states.answer(reader, slot);
    }
    this.#end(load);
    return skipped > 0 ? turnedAway.filter(this.#states.isWaiting) : NO_READERS;
  }

  onLoadFailed(load: Load<V, Job>, error: unknown, timedOut: boolean): void {
    const { entries, now, config, counters } = this.#context;
    const { state } = load;
    const slot = this.#copies.findDecoded(state.key);
    if (state.refresh?.phase === 'loading' && state.refresh.load === load) {
      state.refresh = undefined;
      if (slot !== undefined) entries.postponeRefresh(slot, now + REFRESH_RETRY_MS);
    }
    const usable =
      slot !== undefined && entries.isServable(now, slot) && now < entries.expiryOf(slot) + config.staleIfErrorMs;
    const current = this.#states.byKey.get(state.key) === state;
    const mayRetry = ({ call, retried, since }: Reader<Job>): boolean =>
      timedOut && current && call !== load.call && !retried && now < since + config.loadTimeoutMs + config.patienceMs;
    // A load that ends because its node closes, or that nobody here wants any more, says nothing about the source.
    if (state.load === load && state.callback) state.loadFailed = !this.#context.closing && this.isAwaited(load.id);
    this.#reportPurgeDuring(load);
    if (timedOut) {
      state.loadSeenAt = now;
      // The readers that try again have used up some of their time, which may end before the next sweep.
      this.#context.wake(now);
    }
    for (const reader of load.readers) {
      if (!this.#states.isWaiting(reader)) continue;
      if (usable && reader.job !== undefined && hasTags(entries.tags.tagsOf(slot), reader.tags)) {
        if (now >= entries.expiryOf(slot)) counters.expiredHits++;
        this.#states.resolve(reader.call, 'read', entries.valueAt(slot));
      } else if (reader.job === undefined) this.#states.missWithoutLoader([reader]);
      else if (mayRetry(reader)) state.readers.push({ ...reader, retried: true });
      else this.#states.reject(reader.call, error);
    }
    this.#end(load);
  }

  #storeLoaded({ state, uses, readers, ownerWantsCopy }: Load<V, Job>, owner: Peer, item: CacheItem<V>): number {
    const { key, callback } = state;
    const slot = this.#copies.storeItem(key, owner, item, uses + readers.length - 1);
    // The answer to a callback that is waiting will carry the value anyway.
    const copy = ownerWantsCopy && !callback ? this.#copies.toCopy(slot) : undefined;
    if (copy) this.#context.tell(owner, { type: 'loaded-copy', key, copy });
    return slot;
  }

  /**
   * For a load that ends without a value. Its tags will never be known, so any purge that came meanwhile may have been meant
   * for its key. The owner told no watcher of that purge, because it took this node for a holder.
   */
  #reportPurgeDuring(load: Load<V, Job>): void {
    const { owner, key } = load.state;
    if (owner && load.state.load === load && this.#states.recentPurges.latest > load.id)
      this.#context.tell(owner, { type: 'purged-in-use', key });
  }

  #end(load: Load<V, Job>): void {
    const { state } = load;
    this.byId.delete(load.id);
    if (state.readers.length > 0 && state.uncachedLoad !== load) state.loadSeenAt = this.#context.now;
    if (state.load === load) state.load = undefined;
    if (state.uncachedLoad === load) state.uncachedLoad = undefined;
  }
}
