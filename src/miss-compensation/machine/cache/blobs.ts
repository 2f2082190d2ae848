import { FILES_AT_ONCE } from '../../limits.js';
import { KEYS } from '../../records.js';
import type { Procedure, Scheduler } from './scheduler.js';

/** Names blobs and deletes them, but not while an export still has to read them. */
export class Blobs {
  readonly #scheduler: Scheduler;
  readonly #run: string;
  /** A new blob is named by this, a dash and a count. */
  #prefix: string;
  #count = 0;
  /** For each open export, the blobs that it has to read. */
  readonly #pins = new Map<number, ReadonlySet<string>>();
  /** Blobs that would have been deleted, had an export not pinned them. */
  readonly #deferred = new Set<string>();

  constructor(scheduler: Scheduler, run: string) {
    this.#scheduler = scheduler;
    this.#run = run;
    this.#prefix = run;
  }

  get openExports(): number {
    return this.#pins.size;
  }

  /**
   * Chooses a prefix that none of the `existing` names has, since an earlier start may have had the same `run`. They must
   * include the names in records whose blobs were evicted: a new blob of such a name would pass for that record's copy.
   */
  avoidNames(existing: readonly string[]): void {
    const taken = new Set(existing.map((name) => name.slice(0, name.lastIndexOf('-'))));
    for (let suffix = 1; taken.has(this.#prefix); suffix++) this.#prefix = `${this.#run}.${suffix}`;
  }

  newName(): string {
    return `${this.#prefix}-${(++this.#count).toString(36)}`;
  }

  isPinned(blob: string): boolean {
    return [...this.#pins.values()].some((pinned) => pinned.has(blob));
  }

  pin(bundle: number, blobs: ReadonlySet<string>): void {
    this.#pins.set(bundle, blobs);
  }

  *unpin(bundle: number): Procedure {
    this.#pins.delete(bundle);
    const blobs = [...this.#deferred];
    this.#deferred.clear();
    yield* this.discard(blobs);
  }

  /** Deletes blobs. It never throws: a blob that cannot be deleted is swept at the next start. */
  discard(blobs: Iterable<string>): Procedure {
    return this.#scheduler.forEach(blobs, FILES_AT_ONCE, (blob) => this.#discard(blob));
  }

  *#discard(blob: string): Procedure {
    try {
      if (this.isPinned(blob)) this.#deferred.add(blob);
      else yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.blob + blob });
    } catch (error) {
      this.#scheduler.report({ error });
    }
  }
}
