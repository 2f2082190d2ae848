import type { Abortable } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import { Ambient } from '../../runtime/ambient.js';
import type { Tokens } from './tokens.js';

/** A lock whose work has been started, and the lock under which that was done. */
interface Holding {
  readonly key: string;
  readonly outer: Holding | undefined;
  over: boolean;
}

/** Runs the application's work under locks. */
export class Locks {
  readonly #tokens: Tokens;
  readonly #holding = new Ambient<Holding>();

  constructor(tokens: Tokens) {
    this.#tokens = tokens;
  }

  async run<T>(
    key: string,
    name: string,
    work: (context: { fence: bigint; signal: AbortSignal }) => T | Promise<T>,
    options: Abortable | undefined,
  ): Promise<T> {
    let outer = this.#holding.current;
    // Otherwise work that always starts its successor would build a chain without end.
    while (outer?.over) outer = outer.outer;
    for (let held = outer; held; held = held.outer) {
      if (held.key !== key || held.over) continue;
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `the lock ${show(name)} was asked for by the work that holds it, which would wait for itself. Locks are not re-entrant.`,
      );
    }
    using token = await this.#tokens.borrow(key, 'lock', options, { outlivesCall: true });
    const holding = { key, outer, over: false };
    const result = await this.#holding
      .enter(holding, () => token.runToEnd((signal) => work({ fence: token.fence, signal }), options?.signal))
      .finally(() => {
        holding.over = true;
        this.#holding.leave();
      });
    await token.commit(undefined);
    return result;
  }
}
