import type { Context } from '../fleet/context.js';
import type { Ring } from '../fleet/ring.js';

/** With more earlier views than this to wait for, every key waits for the oldest. */
const MAX_REMEMBERED_RINGS = 16;
const PAST = Number.NEGATIVE_INFINITY;
const NEVER = Number.POSITIVE_INFINITY;

interface EarlierView {
  readonly ring: Ring;
  /** When it will have run out on every node. */
  readonly until: number;
  /** False if this node skipped views after it, in which a key may have had an owner that left by itself, or that joined. */
  readonly exact: boolean;
}

/**
 * When an owner may start to act on a key. After a start or a change of view, others may still serve copies that this
 * node knows nothing of. That ends when every member has said `settled`, or else one lease after the view in which the key
 * had another owner was replaced, since no lease or view can last longer. Keys that it has owned all along need not wait,
 * and a later change prolongs the wait only for the keys that it moves.
 */
export class GracePeriod {
  readonly #context: Context;
  /** The views that others may still act in, oldest first. */
  #earlier: EarlierView[] = [];
  /** Set while any key at all may have holders that this node does not know. */
  #allUntil: number | undefined = NEVER;
  trusted = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get settled(): boolean {
    return this.#allUntil === undefined && this.#earlier.length === 0;
  }

  get active(): boolean {
    return this.#context.joined && this.#context.now < this.#context.activeUntil;
  }

  mayActOn(key: string): boolean {
    return this.active && !this.isNew(key);
  }

  /** Whether the key's holders may still be unknown. */
  isNew(key: string): boolean {
    if (this.#allUntil !== undefined) return true;
    const present = this.#context.ring;
    let ownedBefore = false;
    for (const { ring, exact } of this.#earlier) {
      if (ring.hasSameOwner(present, key)) ownedBefore = true;
      // An expelled owner has left no lease running. But if the key was this node's before that, it has forgotten
      // holders whose leases it still renews.
      else if (ownedBefore || !exact || !present.wasExpelled(ring.ownerOf(key))) return true;
    }
    return false;
  }

  /** Starts the wait. `previous` is the ring that the present one follows, unless the two are unrelated. */
  begin(previous: Ring | undefined): void {
    const [earlier, until, present] = [this.#earlier, this.#aLeaseFromNow(), this.#context.ring];
    if (!previous) {
      this.#allUntil = until;
      this.#earlier = [];
      return;
    }
    const exact = present.follows(previous) === 'next' || present.onlyLacksExpelledOf(previous);
    earlier.push({ ring: previous, until, exact });
    const oldest = earlier.length > MAX_REMEMBERED_RINGS ? earlier.shift() : undefined;
    if (oldest) this.#allUntil = Math.max(this.#allUntil ?? PAST, oldest.until);
  }

  /** Takes what the engine's latest answer says of earlier views: see `FleetView`. Call after `begin`, if the view `changed`. */
  onRenewal(trusted: boolean, overlapped: boolean, changed: boolean): void {
    this.trusted = trusted;
    // While an earlier view may be kept up by vouching, the passing of a lease proves nothing. It starts afterwards.
    if (overlapped && (changed || this.#allUntil !== undefined) && !this.settled) this.#allUntil = NEVER;
    else if (this.#allUntil === NEVER) this.#allUntil = this.#aLeaseFromNow();
  }

  /** Returns true when the wait has just ended for some keys. */
  check(): boolean {
    if (this.settled) return false;
    const context = this.#context;
    const allHeard = this.trusted && context.ring.members.every(({ id }) => context.hasSettled(id));
    const isOver = (until: number): boolean => allHeard || context.now >= until;
    const [earlier, allUntil] = [this.#earlier, this.#allUntil];
    this.#earlier = earlier.filter(({ until }) => !isOver(until));
    if (allUntil !== undefined && isOver(allUntil)) this.#allUntil = undefined;
    context.wake(Math.min(this.#allUntil ?? NEVER, this.#earlier[0]?.until ?? NEVER));
    return this.#allUntil !== allUntil || this.#earlier.length < earlier.length;
  }

  #aLeaseFromNow(): number {
    return this.#context.now + this.#context.config.leaseMs;
  }
}
