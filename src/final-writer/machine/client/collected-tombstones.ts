import { MAX_OLD_REMOVALS } from '../../limits.js';
import { compareVersions } from '../../version.js';
import { filledPagesOf } from '../pages.js';
import type { FileCopy } from './inputs.js';
import type { ClientStep } from './step.js';

/**
 * The latest of this client's tombstones that the server has collected. If the server's store is lost, or restored from a
 * backup, they are the only evidence that those files were removed.
 */
export class CollectedTombstones {
  readonly #step: ClientStep;
  /** Oldest first. */
  readonly #byPath = new Map<string, FileCopy>();

  constructor(step: ClientStep) {
    this.#step = step;
  }

  get size(): number {
    return this.#byPath.size;
  }

  add(stored: FileCopy): void {
    const { key, path, version, role } = stored;
    const copy = { key, path, version, role, provisional: false, collected: true };
    const known = this.#byPath.get(path);
    if (known && compareVersions(known.version, version) >= 0) {
      this.#step.emit({ type: 'discard', copy });
      return;
    }
    if (known) this.#drop(known);
    this.#byPath.set(path, copy);
    // If this fails, the tombstone returns to the catalog after a restart, and is collected again.
    if (!stored.collected) this.#step.start({ type: 'mark', copy }, [], () => undefined);
    if (this.size > MAX_OLD_REMOVALS) this.dropOldest();
  }

  /** Returns whether there was one. */
  dropOldest(): boolean {
    const [oldest] = this.#byPath.values();
    if (oldest) this.#drop(oldest);
    return oldest !== undefined;
  }

  report(): void {
    const all = [...this.#byPath.values()].map(({ path, version }) => ({ path, version }));
    for (const files of filledPagesOf(all)) this.#step.tell({ type: 'removals', files });
  }

  #drop(copy: FileCopy): void {
    this.#byPath.delete(copy.path);
    this.#step.emit({ type: 'discard', copy });
  }
}
