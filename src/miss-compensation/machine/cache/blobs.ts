import { FILES_AT_ONCE } from '../../limits.js';
import { KEYS } from '../../records.js';
import type { Procedure, Scheduler } from './scheduler.js';

/** Names blobs and deletes them, but not while an export still has to read them. */
export class Blobs {
  readonly #scheduler: Scheduler;
  readonly #newName: () => string;
  readonly #pins = new Map<number, ReadonlySet<string>>();
  readonly #deferred = new Set<string>();

  constructor(scheduler: Scheduler, newName: () => string) {
    this.#scheduler = scheduler;
    this.#newName = newName;
  }

  get openExports(): number {
    return this.#pins.size;
  }

  newName(): string {
    return this.#newName();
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

  /** Never throws: a blob that stays behind is swept at the next start. */
  discard(blobs: Iterable<string>): Procedure {
    return this.#scheduler.forEach(blobs, FILES_AT_ONCE, (blob) => this.#discard(blob));
  }

  *#discard(blob: string): Procedure {
    try {
      if ([...this.#pins.values()].some((pinned) => pinned.has(blob))) this.#deferred.add(blob);
      else yield* this.#scheduler.perform({ kind: 'erase', key: KEYS.blob + blob });
    } catch (error) {
      this.#scheduler.report({ error });
    }
  }
}
