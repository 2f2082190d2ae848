import type { Cancel } from '../../../core/adapters.js';
import type { Context } from '../fleet/context.js';

/** An entry is removed this long after it is spent, so that those which expire close together go in one pass. */
const GATHER_MS = 100;

/** Removes the entries that have expired and are of no more use, whether or not any call comes. */
export class Reaper {
  /** How long after it expires an entry may still be of use. */
  readonly graceMs: number;
  readonly #context: Context;
  readonly #drop: (slot: number) => void;
  /** The expiry that the timer is set for. */
  #scheduledFor = Number.POSITIVE_INFINITY;
  #cancel: Cancel | undefined;

  constructor(context: Context, drop: (slot: number) => void) {
    this.#context = context;
    this.#drop = drop;
    this.graceMs = Math.max(context.config.staleWhileRevalidateMs, context.config.staleIfErrorMs);
  }

  /** Call after storing an entry. */
  schedule(): void {
    const context = this.#context;
    const { earliest } = context.entries.expiries;
    if (earliest >= this.#scheduledFor || this.graceMs === Number.POSITIVE_INFINITY) return;
    this.#scheduledFor = earliest;
    this.#cancel?.();
    const at = Math.max(earliest + this.graceMs + GATHER_MS, context.now + context.config.slices.pauseMs);
    this.#cancel = context.at(at, () => {
      this.#scheduledFor = Number.POSITIVE_INFINITY;
      this.reap();
      this.schedule();
    });
  }

  /** Does one slice. Returns false if nothing was due. */
  reap(): boolean {
    const { entries, now, config } = this.#context;
    const expiredBy = now - this.graceMs;
    if (entries.expiries.earliest > expiredBy) return false;
    entries.expiries.collect(expiredBy, config.slices.entries, (slot) => {
      if (entries.keyAt(slot) === undefined) return Number.POSITIVE_INFINITY;
      if (entries.expiryOf(slot) > expiredBy) return entries.expiryOf(slot);
      if (entries.survives(slot)) this.#drop(slot);
      return Number.POSITIVE_INFINITY;
    });
    return true;
  }
}
