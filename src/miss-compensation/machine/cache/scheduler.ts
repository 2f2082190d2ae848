import { invalid } from '../../../core/arguments.js';
import { show } from '../../../core/errors.js';
import { Fifo } from '../../../core/fifo.js';
import type { CallId } from '../../../core/inputs.js';
import { Step } from '../../../core/step.js';
import { Tasks } from '../../../core/tasks.js';
import { originFailure } from '../../errors.js';
import type { SessionMessage } from '../../messages.js';
import type { MissCompensationEffect, MissCompensationOutput, MissCompensationResults } from './outputs.js';
import { isOnOrigin, type OfflineTask, type OfflineTaskOutcome, type OfflineTaskResults } from './tasks.js';

/** How a task or a procedure ended. */
export type Outcome<Value = unknown> = OfflineTaskOutcome<Value>;

/** What a procedure yields in order to wait. It is handed a function that resumes the procedure, to be called once. */
type Suspension = (wake: (outcome: Outcome) => void) => void;

/**
 * A sequence of steps with I/O between them. Most of an offline cache is such sequences, and what makes them safe in a
 * crash is their order, so they are written in order, as generators. They advance only inside the machine's `step`,
 * and nothing else runs between one `yield*` and the next.
 */
export type Procedure<T = void> = Generator<Suspension, T, unknown>;

/** Lets a long procedure see that its caller has given up. */
export interface Job {
  cancelled: boolean;
}

export const WOKEN: Outcome = { value: undefined };

export function* suspend<T = void>(suspension: Suspension): Procedure<T> {
  return (yield suspension) as T;
}

/** The machine's `Step`, extended to run procedures. It runs them in a fixed order, and without promises. */
export class Scheduler extends Step<SessionMessage, MissCompensationEffect, MissCompensationResults> {
  /** The wall time that the latest `task-done` input gave. */
  wallTime = 0;
  readonly #ready = new Fifo<() => void>();
  readonly #tasks = new Tasks<Outcome>();
  readonly #unanswered = new Map<number, OfflineTask>();
  /** Belongs to the spawned procedure that is advancing now, and holds the call that it serves. */
  #running: { call: CallId | undefined } = { call: undefined };

  /** The tasks that have been asked for and not answered. */
  get unansweredTasks(): Iterable<OfflineTask> {
    return this.#unanswered.values();
  }

  /** Starts a procedure, which serves no call. By default, its failure becomes an `error` output. */
  spawn<T>(procedure: Procedure<T>, done = (outcome: Outcome<T>): void => this.report(outcome)): void {
    const own = { call: undefined };
    const wake = (outcome: Outcome): void => this.#ready.push(() => advance(outcome));
    const advance = (outcome: Outcome): void => {
      let next: IteratorResult<Suspension, T>;
      this.#running = own;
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

  /** Runs `procedure` on behalf of `call`. Its tasks name that call, so the facade does them in the call's async context. */
  *serving<T>(call: CallId | undefined, procedure: Procedure<T>): Procedure<T> {
    const own = this.#running;
    const outer = own.call;
    own.call = call;
    try {
      return yield* procedure;
    } finally {
      own.call = outer;
    }
  }

  /** Gives an `error` output if `outcome` is a failure. */
  report(outcome: Outcome): void {
    if ('error' in outcome) this.emit({ type: 'error', error: outcome.error });
  }

  /** Reports a failure instead of throwing it. Returns whether the procedure succeeded. */
  *tolerate(procedure: Procedure<unknown>): Procedure<boolean> {
    try {
      yield* procedure;
      return true;
    } catch (error) {
      this.report({ error });
      return false;
    }
  }

  /** Asks for I/O and waits for it. Returns the task's value, or throws its error. */
  perform<T extends OfflineTask>(task: T): Procedure<OfflineTaskResults[T['kind']]> {
    return suspend((wake) => {
      const id = this.#tasks.open(wake);
      const { call } = this.#running;
      this.#unanswered.set(id, task);
      this.emit(call === undefined ? { type: 'task', id, task } : { type: 'task', id, task, call });
    });
  }

  /**
   * Runs `each` on every item, `width` at a time, for the call that the calling procedure serves. After a failure it
   * starts no more, and throws when those under way have ended.
   */
  *forEach<T>(items: Iterable<T>, width: number, each: (item: T) => Procedure<unknown>): Procedure {
    const queue = [...items];
    const { call } = this.#running;
    let taken = 0;
    let result = WOKEN;
    function* work(): Procedure {
      while (taken < queue.length && result === WOKEN) yield* each(queue[taken++] as T);
    }
    let running = Math.min(width, queue.length);
    if (running === 0) return;
    yield* suspend((wake) => {
      for (let left = running; left > 0; left--) {
        this.spawn(this.serving(call, work()), (outcome) => {
          if ('error' in outcome && result === WOKEN) result = outcome;
          if (--running === 0) wake(result);
        });
      }
    });
  }

  /** An answer to a task that is unknown, or already answered, does nothing. One that names the wrong kind throws. */
  onTaskDone(id: number, kind: OfflineTask['kind'] | undefined, outcome: Outcome, wallTime: number): void {
    const task = this.#unanswered.get(id);
    if (!task) return;
    if (kind !== undefined && kind !== task.kind) throw invalid(`the kind of task ${id}`, show(task.kind), kind);
    this.wallTime = wallTime;
    this.#unanswered.delete(id);
    this.#tasks.finish(id, 'error' in outcome && isOnOrigin(task) ? { error: originFailure(outcome.error) } : outcome);
  }

  /** Advances every procedure as far as it can go, and returns the outputs of the step. */
  finishStep(): readonly MissCompensationOutput[] {
    for (let next = this.#ready.shift(); next; next = this.#ready.shift()) next();
    return this.out;
  }
}
