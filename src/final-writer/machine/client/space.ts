import type { CallId } from '../../../core/inputs.js';
import { exists } from '../../version.js';
import type { Eviction } from './eviction.js';
import type { FinalWriterTaskResult } from './inputs.js';
import type { LocalCopies } from './local-copies.js';
import type { FinalWriterTask } from './outputs.js';
import type { ClientStep } from './step.js';

/** What even the smallest blob is taken to use of a disk. */
const BLOCK_BYTES = 4096;

/** Makes room when the store is full, which may be long before `maxBytes`. */
export class Space {
  readonly #step: ClientStep;
  readonly #localCopies: LocalCopies;
  readonly #eviction: Eviction;
  /** Those who wait for the evictions that are under way. */
  readonly #waiting = new Set<() => void>();

  constructor(step: ClientStep, localCopies: LocalCopies, eviction: Eviction) {
    this.#step = step;
    this.#localCopies = localCopies;
    this.#eviction = eviction;
  }

  /** Gives a task that writes. While the store is full and something can go, it evicts and tries again. */
  store(
    task: Extract<FinalWriterTask, { type: 'save' | 'mark' }>,
    calls: readonly CallId[],
    next: (result: FinalWriterTaskResult) => void,
  ): void {
    const bytes = task.type === 'save' ? (task.data?.length ?? 0) : 0;
    const giveUpAt = this.#step.now + this.#step.settings.timeoutMs;
    const attempt = (isLast: boolean): void =>
      this.#step.start(task, calls, (result) => {
        if (result.ok || !result.full || isLast) next(result);
        else {
          this.evict(bytes, (tried) => {
            if (tried && this.#step.now < giveUpAt) attempt(false);
            else if (this.#dropTombstones(bytes) || tried) attempt(true);
            else next(result);
          });
        }
      });
    attempt(false);
  }

  /** Evicts readers' copies of about this many bytes. `tried` is false if there was none to ask about. */
  evict(bytes: number, done: (tried: boolean) => void): void {
    this.#eviction.evict(bytes + BLOCK_BYTES);
    if (!this.#eviction.busy) {
      done(false);
      return;
    }
    const resume = (): void => {
      this.#waiting.delete(resume);
      cancel();
      done(true);
    };
    // Evictions for `maxBytes` may follow each other without a pause.
    const cancel = this.#step.after(2 * this.#step.settings.leaseMs, resume);
    this.#waiting.add(resume);
  }

  /** Called at the end of each step. */
  advance(): void {
    if (this.#waiting.size > 0 && !this.#eviction.busy) for (const resume of [...this.#waiting]) resume();
  }

  /**
   * The last resort, without which removing small files would free nothing. The server has these tombstones too, and the
   * client goes on remembering those that are not collected. Returns false, and drops none, if they could not be enough.
   */
  #dropTombstones(bytes: number): boolean {
    const { all, collected } = this.#localCopies;
    const published = [...all].filter((copy) => !exists(copy.version) && !copy.closing && !copy.supersededBy);
    const needed = Math.max(1, Math.ceil(bytes / BLOCK_BYTES));
    if (collected.size + published.length < needed) return false;
    // One more than the content needs, for its record.
    for (let count = 0; count <= needed; count++) {
      const copy = collected.dropOldest() ? undefined : published.shift();
      if (copy) this.#localCopies.lose(copy);
    }
    return true;
  }
}
