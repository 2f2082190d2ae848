import { PathIndex, pathOf } from './path-index.js';
import type { KeyScope } from './path-protocol.js';

/** Beyond this many lifted marks, all are forgotten. The replies to the reads then in progress are not cached. */
const MAX_LIFTED = 4096;
const NOT_LIFTED = Number.POSITIVE_INFINITY;

/** One key or subtree of a barrier. */
interface Mark {
  readonly path: string;
  readonly subtree: boolean;
  /** The epoch that began when the barrier was lifted. */
  liftedAt: number;
}

/** Marks the keys that one update may change, from when it is raised until it is lifted. */
export type UpdateBarrier = readonly Mark[];

/**
 * Keeps a reply from being cached if an update overlapped the read that produced it.
 *
 * The race: the server reads the old value of /x; an update of /x finds no copy to drop, and finishes; then the reply with
 * the old value arrives, and would be cached for good. So a reply is cached only if no barrier covered its keys at any time
 * during the read. Which keys a reply depends on is known only when it arrives, so lifted barriers are remembered for as
 * long as reads are in progress.
 */
export class UpdateBarriers {
  readonly #marks = new PathIndex<Mark>();
  readonly #lifted: Mark[] = [];
  #raised = 0;
  #epoch = 0;
  #forgottenThrough = 0;

  /** How many barriers have been lifted so far. Note it when a read starts, and give it to `coveredSince`. */
  get epoch(): number {
    return this.#epoch;
  }

  /** How many barriers are raised now. */
  get raised(): number {
    return this.#raised;
  }

  raise(scopes: readonly KeyScope[]): UpdateBarrier {
    this.#raised++;
    return scopes.map((scope) => {
      const mark = { path: pathOf(scope), subtree: typeof scope !== 'string', liftedAt: NOT_LIFTED };
      this.#marks.add(mark.path, mark);
      return mark;
    });
  }

  lift(barrier: UpdateBarrier): void {
    this.#raised--;
    this.#epoch++;
    for (const mark of barrier) {
      mark.liftedAt = this.#epoch;
      this.#lifted.push(mark);
    }
    if (this.#lifted.length > MAX_LIFTED) this.forgetLifted();
  }

  /** Frees the lifted barriers. A read that began before the last of them was lifted then counts as covered. */
  forgetLifted(): void {
    for (const mark of this.#lifted.splice(0)) this.#marks.delete(mark.path, mark);
    this.#forgottenThrough = this.#epoch;
  }

  /** Whether a barrier covers any of `paths` now. */
  covers(paths: readonly string[]): boolean {
    return this.coveredSince(this.#epoch, paths);
  }

  /** Whether a barrier may have covered any of `paths` at some time since `epoch` was noted. */
  coveredSince(epoch: number, paths: readonly string[]): boolean {
    const overlaps = (mark: Mark, exact: boolean): boolean => mark.liftedAt > epoch && (exact || mark.subtree);
    return this.#forgottenThrough > epoch || paths.some((path) => this.#marks.someAlong(path, overlaps));
  }
}
