import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import { Flag } from '../memory/entries.js';
import { covers } from '../memory/tag-index.js';
import type { Copies } from './copies.js';
import type { Activity } from './key-state.js';
import type { Activities } from './key-states.js';

/** How a holder answers its owners. Every demand gets an answer at once, if only `busy`. */
export class Demands<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #activities: Activities<V, Job>;
  readonly #copies: Copies<V, Job>;

  constructor(context: Context<V, Job>, activities: Activities<V, Job>, copies: Copies<V, Job>) {
    this.#context = context;
    this.#activities = activities;
    this.#copies = copies;
  }

  /** Returns the activity that the demand touched, if any. */
  onDemand(from: Peer, demand: Message<'fetch' | 'revoke'>): Activity<V, Job> | undefined {
    const found = this.#activities.byKey.get(demand.key);
    // A demand from a key's last owner, sent before it saw the new view, does not concern dealings with the new one.
    const activity = found?.owner === from ? found : undefined;
    if (activity && demand.type === 'revoke') activity.voidLoads();
    if (activity && (activity.load || activity.borrowing)) {
      activity.demand = demand;
      this.#context.send(from, { type: 'busy', ask: demand.ask, key: demand.key });
    } else this.#answer(from, demand, activity);
    return activity;
  }

  /** Gives the real answer to a demand that was answered `busy`, if what held it up is over. */
  answerOwed(activity: Activity<V, Job>): void {
    const { demand, owner } = activity;
    if (demand && owner && !activity.load && !activity.borrowing) this.#answer(owner, demand, activity);
  }

  onForward(from: Peer, { ask, key, master, copy }: Message<'forward'>): void {
    const context = this.#context;
    const vacant = context.entries.find(key) === undefined && !this.#activities.byKey.has(key);
    const suitable = copy.version === context.config.valueVersion && this.#copies.fits(key, copy);
    // One sent in another view may be from an owner that has since forgotten it, even if it owns the key again.
    let kept = context.caching && vacant && suitable && from.view === context.ring.id;
    try {
      if (kept)
        this.#copies.storeCopy(
          key,
          from,
          copy,
          (master ? Flag.Master : 0) | (copy.forwarded ? Flag.Forwarded : 0),
          copy,
        );
    } catch {
      kept = false;
    }
    context.send(from, { type: 'forwarded', ask, key, kept });
  }

  onPromote(from: Peer, { key, uses }: Message<'promote'>): void {
    const slot = this.#slotFrom(from, key);
    if (slot !== undefined) this.#context.entries.setMaster(slot, true, uses);
  }

  /** Drops what the purge covers, whoever owns it. Returns the activities that it touched. */
  purge(tag: string | undefined): Activity<V, Job>[] {
    const { entries } = this.#context;
    const touched = new Set<Activity<V, Job>>();
    for (const activity of this.#activities.byKey.values()) {
      const { load, refresh, borrowing } = activity;
      const refreshed = refresh && (refresh.phase === 'asking' ? refresh.reader : refresh.load);
      if (borrowing && covers(tag, borrowing.tags)) borrowing.cacheable = false;
      if ([load, refreshed].some((work) => work && covers(tag, work.tags))) touched.add(activity);
    }
    for (const slot of tag === undefined ? entries.all() : entries.tags.slotsWith(tag)) {
      const activity = this.#activities.byKey.get(entries.keyOf(slot));
      if (activity) touched.add(activity);
      this.#copies.drop(slot, 'purged');
    }
    for (const activity of touched) activity.voidLoads();
    return [...touched];
  }

  #answer(from: Peer, demand: Message<'fetch' | 'revoke'>, activity: Activity<V, Job> | undefined): void {
    const context = this.#context;
    const { entries } = context;
    const { ask, key } = demand;
    const slot = this.#slotFrom(from, key);
    const wanted = slot !== undefined && (demand.type === 'fetch' || demand.wantsCopy);
    if (wanted) entries.use(context.now, slot);
    const copy = wanted ? this.#copies.toCopy(slot) : undefined;
    const keeps = demand.type === 'fetch' && copy !== undefined;
    if (slot !== undefined && keeps) entries.mark(slot, Flag.Writable, false);
    else if (slot !== undefined) entries.remove(slot);
    if (activity) {
      activity.demand = undefined;
      activity.writable = false;
      activity.listed = keeps || activity.request !== undefined;
      if (!keeps) activity.refresh = undefined;
    }
    context.send(from, { type: demand.type === 'fetch' ? 'fetched' : 'released', ask, key, copy });
  }

  /** The key's entry, if it is held from `owner`. */
  #slotFrom(owner: Peer, key: string): number | undefined {
    const context = this.#context;
    const slot = context.entries.find(key);
    return slot !== undefined && context.peerOn(context.entries.routeOf(slot)) === owner ? slot : undefined;
  }
}
