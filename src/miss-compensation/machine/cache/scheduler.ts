import type { Cancel } from '../../../core/adapters.js';
import { Fifo } from '../../../core/fifo.js';
import { Timers } from '../../../core/timers.js';
import type { MissCompensationOutput, OfflineTask, Outcome, ResultOf } from './inputs.js';

/** Suspends a procedure, and is handed the means to wake it once. */
type Suspension = (wake: (outcome: Outcome) => void) => void;

/**
 * A sequence of steps with I/O between them. Most of an offline cache is such sequences, and what makes them safe in a
 * crash is their order, so they are written in order, as generators. They advance only inside the machine's `step`,
 * and nothing else runs between one `yield*` and the next.
 */
export type Procedure<T = void> = Generator<Suspension, T, unknown>;

/** Lets long work see that its caller has given up. */
export interface Job {
  cancelled: boolean;
}

export const WOKEN: Outcome = { value: undefined };

export function* suspend<T = void>(suspension: Suspension): Procedure<T> {
  return (yield suspension) as T;
}

/** Runs procedures, in a fixed order and without promises, and gathers the outputs of one step. */
export class Scheduler {
  now = 0;
  /** As of the last task that ended. */
  wallTime = 0;
  readonly #ready = new Fifo<() => void>();
  readonly #timers = new Timers();
  readonly #tasks = new Map<number, (outcome: Outcome) => void>();
  #outputs: MissCompensationOutput[] = [];
  #taskCount = 0;

  get deadline(): number | undefined {
    return this.#timers.deadline;
  }

  emit(output: MissCompensationOutput): void {
    this.#outputs.push(output);
  }

  /** Starts a procedure. Unless `done` takes its failure, that becomes an `error` output. */
  spawn(procedure: Procedure<unknown>, done = (outcome: Outcome): void => this.report(outcome)): void {
    const wake = (outcome: Outcome): void => this.#ready.push(() => advance(outcome));
    const advance = (outcome: Outcome): void => {
      let next: IteratorResult<Suspension, unknown>;
      try {
        next = 'error' in outcome ? procedure.throw(outcome.error) : procedure.next(outcome.value);
      } catch (error) {
        done({ error });
        return;
      }
      if (next.done) done({ value: next.value });
      else next.value(wake);
    };
    wake(WOKEN);
  }

  report(outcome: Outcome): void {
    if ('error' in outcome) this.emit({ type: 'error', error: outcome.error });
  }

  perform<T extends OfflineTask>(task: T): Procedure<ResultOf<T>> {
    return suspend((wake) => {
      this.#tasks.set(++this.#taskCount, wake);
      this.emit({ type: 'task', id: this.#taskCount, task });
    });
  }

  /** Runs `each` on every item, `width` at a time. After a failure it starts no more, and throws when all have ended. */
  *forEach<T>(items: Iterable<T>, width: number, each: (item: T) => Procedure<unknown>): Procedure {
    const queue = [...items];
    let taken = 0;
    let result = WOKEN;
    function* work(): Procedure {
      while (taken < queue.length && result === WOKEN) yield* each(queue[taken++] as T);
    }
    let running = Math.min(width, queue.length);
    if (running === 0) return;
    yield* suspend((wake) => {
      for (let left = running; left > 0; left--) {
        this.spawn(work(), (outcome) => {
          if ('error' in outcome && result === WOKEN) result = outcome;
          if (--running === 0) wake(result);
        });
      }
    });
  }

  after(delayMs: number, action: () => void): Cancel {
    return this.#timers.set(this.now + delayMs, action);
  }

  onTick(): void {
    this.#timers.runDue(this.now);
  }

  onTaskDone(id: number, outcome: Outcome): void {
    this.#tasks.get(id)?.(outcome);
    this.#tasks.delete(id);
  }

  /** Advances every procedure as far as it can go. */
  finishStep(): MissCompensationOutput[] {
    for (let next = this.#ready.shift(); next; next = this.#ready.shift()) next();
    const outputs = this.#outputs;
    this.#outputs = [];
    return outputs;
  }
}
