import type { Copy, Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { LocalHolder } from '../fleet/roles.js';
import { Flag } from '../memory/entries.js';
import { covers } from '../memory/tag-index.js';
import type { Copies } from './copies.js';
import type { KeyState } from './key-state.js';
import type { KeyStates } from './key-states.js';

/** How a holder answers its owners. Every callback gets an answer at once, if only `busy`. */
export class Callbacks<V, Job> implements LocalHolder {
  readonly #context: Context<V, Job>;
  readonly #states: KeyStates<V, Job>;
  readonly #copies: Copies<V, Job>;

  constructor(context: Context<V, Job>, states: KeyStates<V, Job>, copies: Copies<V, Job>) {
    this.#context = context;
    this.#states = states;
    this.#copies = copies;
  }

  /** Returns the `KeyState` that the callback touched, if any. */
  onCallback(from: Peer, callback: Message<'fetch' | 'revoke'>): KeyState<V, Job> | undefined {
    const found = this.#states.byKey.get(callback.key);
    // A callback from a key's last owner, sent before it saw the new view, does not concern dealings with the new one.
    const state = found?.owner === from ? found : undefined;
    if (state && callback.type === 'revoke') state.invalidateLoads();
    if (state && (state.load || state.borrowing)) {
      state.callback = callback;
      this.#context.tell(from, { type: 'busy', ask: callback.ask, key: callback.key });
    } else this.#answer(from, callback, state);
    return state;
  }

  /** Gives the real answer to a callback that was answered `busy`, if what held it up is over. */
  answerOwed(state: KeyState<V, Job>): void {
    const { callback, owner } = state;
    if (callback && owner && !state.load && !state.borrowing) this.#answer(owner, callback, state);
  }

  /**
   * Tells the owner that a load goes on. Readers on other nodes wait for it only while they keep hearing that. A write-back
   * counts as a load: a reader that gave up on it would find the source behind.
   */
  repeatBusy(state: KeyState<V, Job>): void {
    const context = this.#context;
    const { callback, owner, saidBusyAt = Number.NEGATIVE_INFINITY } = state;
    const loading = state.load !== undefined || state.borrowing?.aheadOfSource;
    if (!callback || !owner || !loading || context.now < saidBusyAt + context.config.quietMs / 2) return;
    state.saidBusyAt = context.now;
    context.tell(owner, { type: 'busy', ask: callback.ask, key: callback.key, stillLoading: true });
    if (state.load) context.emit({ type: 'load-wanted', key: state.key });
  }

  onForward(from: Peer, { ask, key, master, copy }: Message<'forward'>): void {
    const context = this.#context;
    // A copy sent in another view is refused. The key may have moved away from the sender and back since, and the
    // sender would then have forgotten this holder.
    const kept = from.view === context.ring.id && this.#copies.keepForOthers(key, from, copy, master);
    context.tell(from, { type: 'forwarded', ask, key, kept });
  }

  supply(key: string, version: string | undefined): Copy | undefined {
    const { entries, config, now, self } = this.#context;
    const slot = entries.find(key);
    if (slot === undefined || entries.routeOf(slot) !== self.route || this.#states.byKey.has(key)) return undefined;
    if (version !== config.valueVersion || now >= entries.expiryOf(slot)) return undefined;
    entries.use(now, slot);
    const copy = this.#copies.toCopy(slot);
    if (copy) entries.mark(slot, Flag.Writable, false);
    return copy;
  }

  adopt(key: string, copy: Copy, master: boolean): boolean {
    const context = this.#context;
    if (context.entries.find(key) !== undefined || context.hasMessageToSelf) return false;
    return this.#copies.keepForOthers(key, context.self, copy, master);
  }

  onPromote(from: Peer, { key, uses }: Message<'promote'>): void {
    const slot = this.#slotFrom(from, key);
    if (slot !== undefined) this.#context.entries.setMaster(slot, true, uses);
  }

  /** Applies a purge to the keys that have a `KeyState`, and returns those that it covers. `Review` does the other keys. */
  purgeKeysInUse(tag: string | undefined): KeyState<V, Job>[] {
    const { entries } = this.#context;
    return this.#states.candidatesFor(tag).filter((state) => {
      const { load, refresh, borrowing } = state;
      const refreshed = refresh && (refresh.phase === 'asking' ? refresh.reader : refresh.load);
      if (borrowing && covers(tag, borrowing.tags)) borrowing.cacheable = false;
      const slot = entries.find(state.key);
      if (slot !== undefined && covers(tag, entries.tags.tagsOf(slot))) entries.remove(slot);
      else if (![load, refreshed].some((work) => work && covers(tag, work.tags))) return false;
      state.invalidateLoads();
      return true;
    });
  }

  #answer(from: Peer, callback: Message<'fetch' | 'revoke'>, state: KeyState<V, Job> | undefined): void {
    const context = this.#context;
    const { entries } = context;
    const { ask, key } = callback;
    const slot = this.#slotFrom(from, key);
    const wanted = slot !== undefined && (callback.type === 'fetch' || callback.wantsCopy);
    if (wanted) entries.use(context.now, slot);
    const copy = wanted ? this.#copies.toCopy(slot) : undefined;
    const keeps = callback.type === 'fetch' && copy !== undefined;
    if (slot !== undefined && keeps) entries.mark(slot, Flag.Writable, false);
    else if (slot !== undefined) entries.remove(slot, true);
    if (slot !== undefined && keeps && callback.takesMaster) entries.setMaster(slot, false);
    const loadFailed = state?.loadFailed || undefined;
    if (state) {
      state.loadFailed = false;
      state.callback = undefined;
      state.writable = false;
      state.listed = keeps || state.request !== undefined;
      if (!keeps) state.refresh = undefined;
    }
    if (callback.type === 'fetch') context.tell(from, { type: 'fetched', ask, key, copy, loadFailed });
    else context.tell(from, { type: 'released', ask, key, copy });
  }

  /** The key's entry, if it is held from `owner`. */
  #slotFrom(owner: Peer, key: string): number | undefined {
    const context = this.#context;
    const slot = context.entries.find(key);
    return slot !== undefined && context.routes.of(slot).owner === owner ? slot : undefined;
  }
}
