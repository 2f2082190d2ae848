import type { Context } from '../fleet/context.js';
import type { Ring } from '../fleet/ring.js';

/** After this many views without settling, every key is taken to be new. */
const MAX_REMEMBERED_RINGS = 8;

/**
 * When an owner may start to act on a key. After a start or a change of view, others may still serve copies that this
 * node knows nothing of. That ends when every member has said `settled`, or else after one lease, since no earlier
 * lease or view can last longer. Keys that it has owned all along need not wait.
 */
export class GracePeriod {
  readonly #context: Context;
  /** The rings since the last settled one, that one included; 'all' if none can be relied on; undefined once settled. */
  #earlier: Ring[] | 'all' | undefined = 'all';
  #settledAt = Number.POSITIVE_INFINITY;
  trusted = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get settled(): boolean {
    return this.#earlier === undefined;
  }

  get active(): boolean {
    return this.#context.joined && this.#context.now < this.#context.activeUntil;
  }

  mayActOn(key: string): boolean {
    return this.active && !this.isNew(key);
  }

  /** Whether the key's holders may still be unknown. */
  isNew(key: string): boolean {
    const earlier = this.#earlier;
    if (earlier === undefined) return false;
    return earlier === 'all' || this.#context.ring.hasMovedSince(earlier, key);
  }

  /** Starts the wait. `previous` is the ring that the present one follows, unless the two are unrelated. */
  begin(previous: Ring | undefined): void {
    const earlier = this.#earlier ?? [];
    const unknown = !previous || earlier === 'all' || earlier.length >= MAX_REMEMBERED_RINGS;
    this.#earlier = unknown ? 'all' : [...earlier, previous];
    this.#settledAt = this.#context.now + this.#context.config.leaseMs;
  }

  /** Returns true when the wait has just ended. */
  check(): boolean {
    if (this.settled) return false;
    const context = this.#context;
    const { ring } = context;
    const allHeard = this.trusted && ring.members.every(({ id }) => context.hasSettled(id));
    if (!allHeard && context.now < this.#settledAt) {
      context.wake(this.#settledAt);
      return false;
    }
    this.#earlier = undefined;
    return true;
  }
}
