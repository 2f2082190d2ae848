import { PathIndex, pathOf } from './path-index.js';
import type { KeyScope } from './path-protocol.js';

/** Beyond this many lifted barriers they are forgotten, at the price of the reads then in progress. */
const MAX_LIFTED = 4096;
const NOT_LIFTED = Number.POSITIVE_INFINITY;

interface Mark {
  readonly path: string;
  readonly subtree: boolean;
  liftedAt: number;
}

export type UpdateBarrier = readonly Mark[];

/**
 * Marks keys that may be changing. The server's answer to a read is kept only if no barrier around it stood at any
 * moment of the read. What a reply depends on is known only when it comes, so barriers are remembered after they fall.
 */
export class UpdateBarriers {
  readonly #marks = new PathIndex<Mark>();
  readonly #lifted: Mark[] = [];
  #moment = 0;
  #forgottenThrough = 0;

  /** Note this when a read starts. It counts the barriers that have lifted. */
  get moment(): number {
    return this.#moment;
  }

  raise(scopes: readonly KeyScope[]): UpdateBarrier {
    return scopes.map((scope) => {
      const mark = { path: pathOf(scope), subtree: typeof scope !== 'string', liftedAt: NOT_LIFTED };
      this.#marks.add(mark.path, mark);
      return mark;
    });
  }

  lift(barrier: UpdateBarrier): void {
    this.#moment++;
    for (const mark of barrier) {
      mark.liftedAt = this.#moment;
      this.#lifted.push(mark);
    }
    if (this.#lifted.length > MAX_LIFTED) this.forgetLifted();
  }

  /** Costs nothing while no read is in progress. */
  forgetLifted(): void {
    for (const mark of this.#lifted.splice(0)) this.#marks.delete(mark.path, mark);
    this.#forgottenThrough = this.#moment;
  }

  coveredSince(moment: number, paths: readonly string[]): boolean {
    const crosses = (mark: Mark, exact: boolean): boolean => mark.liftedAt > moment && (exact || mark.subtree);
    return this.#forgottenThrough > moment || paths.some((path) => this.#marks.someAlong(path, crosses));
  }
}
