import { PAGE_KEYS } from '../../limits.js';
import type { Message } from '../../messages.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Ring } from '../fleet/ring.js';
import { Flag } from '../memory/entries.js';
import type { Holder } from './holder.js';

/** Bounds the work of one `hand-on`, and what it puts in the link's queue. */
const HAND_ON_ENTRIES = 2048;
const HAND_ON_BYTES = 8 * 1024 * 1024;

/**
 * Carries a holder's copies over when their keys get a new owner.
 *
 * A moved copy is kept as migrating, and is not served. When its old owner announces the new view, every revocation that it sent has
 * arrived and it will grant no more writes, so the copy is still the latest. The holder then claims it at the new owner,
 * which grants nothing until all members have settled. If anything is amiss, the copy is simply dropped.
 */
export class Migration<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #holder: Holder<V, Job>;
  readonly #oldOwners = new Set<Peer>();
  /** New owners that have not been sent their claims yet. */
  readonly #newOwners = new Set<Peer>();
  #giveUpAt = 0;

  constructor(context: Context<V, Job>, holder: Holder<V, Job>) {
    this.#context = context;
    this.#holder = holder;
  }

  /**
   * `previous` is undefined where the two views are unrelated. `carry` says whether moved copies may be kept. New owners
   * wait for this node to settle until `awaitedUntil` at least.
   */
  begin(previous: Ring | undefined, carry: boolean, awaitedUntil: number): void {
    const context = this.#context;
    const { entries, ring } = context;
    const moved = (key: string): boolean => !previous?.hasSameOwner(ring, key);
    this.#oldOwners.clear();
    this.#newOwners.clear();
    this.#giveUpAt = context.now + context.config.ownerTimeoutMs;
    for (const peer of context.peers.values()) peer.claiming = false;
    for (const state of this.#holder.states.byKey.values()) {
      if (!moved(state.key)) continue;
      if (!state.borrowing) this.#holder.startOver(state);
      else {
        state.borrowing.notAfter = Math.min(state.borrowing.notAfter, awaitedUntil);
        state.borrowing.cacheable = false;
        this.#holder.copies.discard(state.key);
        this.#holder.writes.want(state);
        context.wake(context.now);
      }
    }
    for (const slot of entries.all()) {
      const oldOwner = context.peerOn(entries.routeOf(slot));
      const migrating = entries.routeOf(slot) === oldOwner.migratingRoute;
      if (!migrating && !moved(entries.keyOf(slot))) continue;
      const newOwner = context.ownerOf(entries.keyOf(slot));
      if (migrating || !carry || !newOwner) entries.remove(slot);
      else this.#suspend(slot, oldOwner, newOwner);
    }
  }

  /** Whether this node may tell `peer` that it has settled. */
  isDoneWith(peer: Peer): boolean {
    for (const { borrowing } of this.#holder.writes.borrowed.values()) {
      if (borrowing && borrowing.notAfter < Number.POSITIVE_INFINITY) return false;
    }
    return this.#oldOwners.size === 0 && !this.#newOwners.has(peer);
  }

  advance(): void {
    const context = this.#context;
    for (const owner of this.#oldOwners) {
      const giveUpAt = Math.min(this.#giveUpAt, context.leases.heldUntil(owner.id));
      if (owner === context.self || owner.view === context.ring.id) this.#readdress(owner);
      else if (context.now >= giveUpAt) this.#holder.copies.discardRoute(owner.migratingRoute);
      else {
        context.wake(giveUpAt);
        continue;
      }
      this.#oldOwners.delete(owner);
    }
    if (this.#oldOwners.size > 0) return;
    for (const owner of this.#newOwners) if (owner.view === context.ring.id) this.#claim(owner);
  }

  onClaimed(from: Peer, { view, accepted }: Message<'claimed'>): void {
    const { entries, ring } = this.#context;
    if (view !== ring.id || !from.claiming || this.#newOwners.has(from)) return;
    from.claiming = false;
    if (!accepted) this.#holder.copies.discardRoute(from.migratingRoute);
    for (const slot of this.#migrating(from)) entries.setRoute(slot, from.route);
  }

  onReset(peer: Peer): void {
    this.#oldOwners.delete(peer);
    // Its copies may still be waiting on their old owner, and must not be served by a request that overtakes the claim.
    if (this.#newOwners.has(peer)) peer.claiming = true;
  }

  /** Gives up a page of entries, as a node does before it closes. Returns whether there were any. */
  handOffPage(): boolean {
    const context = this.#context;
    const { entries } = context;
    const [entriesBefore, bytesBefore] = [entries.size, entries.bytes];
    for (const slot of entries.all()) {
      if (entriesBefore - entries.size >= HAND_ON_ENTRIES || bytesBefore - entries.bytes >= HAND_ON_BYTES) break;
      const owner = context.peerOn(entries.routeOf(slot));
      // With a fixed list, the keys that this node owns can be cached nowhere until it is back.
      const useless = (owner === context.self && context.config.peers) || !context.isReady(owner);
      if (useless) this.#holder.copies.drop(slot, 'other');
      else this.#holder.copies.evict(slot, true);
    }
    return entries.size < entriesBefore;
  }

  #suspend(slot: number, oldOwner: Peer, newOwner: Peer): void {
    const { entries } = this.#context;
    entries.setRoute(slot, oldOwner.migratingRoute);
    entries.mark(slot, Flag.Writable, false);
    this.#oldOwners.add(oldOwner);
    this.#newOwners.add(newOwner);
    newOwner.claiming = true;
  }

  #readdress(oldOwner: Peer): void {
    const context = this.#context;
    for (const slot of this.#migrating(oldOwner)) {
      const newOwner = context.ownerOf(context.entries.keyOf(slot)) as Peer;
      context.entries.setRoute(slot, newOwner.migratingRoute);
    }
  }

  #claim(owner: Peer): void {
    const context = this.#context;
    const { entries, ring } = context;
    this.#newOwners.delete(owner);
    const slots = this.#migrating(owner);
    for (let start = 0; start < slots.length; start += PAGE_KEYS) {
      const page = slots.slice(start, start + PAGE_KEYS);
      const keys = (master: boolean): string[] =>
        page.filter((slot) => entries.has(slot, Flag.Master) === master).map((slot) => entries.keyOf(slot));
      context.tell(owner, { type: 'claim', view: ring.id, masters: keys(true), others: keys(false) });
    }
    context.tell(owner, { type: 'claim', view: ring.id, masters: [], others: [] });
  }

  #migrating(peer: Peer): number[] {
    const { entries } = this.#context;
    if (entries.countOn(peer.migratingRoute) === 0) return [];
    return [...entries.all()].filter((slot) => entries.routeOf(slot) === peer.migratingRoute);
  }
}
