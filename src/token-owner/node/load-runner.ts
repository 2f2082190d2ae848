import type { Cancel, Clock } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import { type CallContext, outsideCalls, runIn } from '../../runtime/call-context.js';
import { soon } from '../../runtime/soon.js';
import type { BatchLoader, LoadContext, Loader } from '../api.js';
import type { CacheItem } from '../machine/inputs.js';

/** How one read would load its key. */
export interface Job {
  /** The key as its loader knows it. */
  readonly key: string;
  /** The key as events and errors show it. */
  readonly label: string;
  readonly loader: { readonly one: Loader<unknown> } | { readonly many: BatchLoader<unknown> };
  /** That of the call which supplied the loader. */
  readonly context: CallContext;
  toItem(value: unknown): CacheItem<unknown> | undefined;
}

type LoadOutcome =
  { readonly item: CacheItem<unknown> | undefined } | { readonly error: unknown; readonly timedOut?: boolean };

interface Load {
  /** The key in the machine. */
  readonly key: string;
  readonly job: Job;
  done(outcome: LoadOutcome): void;
}

interface LoadRunnerOptions {
  readonly clock: Clock;
  readonly timeoutMs: number;
  readonly concurrency: number;
  onFinished(job: Job, startedAt: number, outcome: LoadOutcome): void;
}

/** One call of a loader, for one key or for a batch. */
class Run {
  readonly loads: readonly Load[];
  /** The keys of the reads that it has made and is waiting for. */
  readonly awaits: string[] = [];
  /** Undefined while it waits for a place. */
  startedAt: number | undefined;
  /** Whether it takes up a place under the concurrency limit. */
  counted = false;
  controller: AbortController | undefined;
  aborted: { readonly reason: unknown } | undefined;

  constructor(loads: readonly Load[]) {
    this.loads = loads;
  }

  /** That of the one call which it serves. A batch that serves several calls belongs to none of them. */
  get context(): CallContext | undefined {
    const { context } = (this.loads[0] as Load).job;
    return this.loads.every(({ job }) => job.context === context) ? context : undefined;
  }

  abort(reason: unknown): void {
    this.aborted = { reason };
    runIn(this.context, () => this.controller?.abort(reason));
  }
}

/** What a loader is given. Making a signal costs more than the rest of a miss, and many loaders never look at it. */
class LazySignal implements LoadContext {
  declare readonly signal: AbortSignal;
  readonly #run: Run;
  readonly #signalOf: (run: Run) => AbortSignal;

  /** An own property, unlike a getter of the class, so that `{ ...context }` has the signal too. */
  static readonly #SIGNAL: PropertyDescriptor = {
    enumerable: true,
    get(this: LazySignal) {
      return this.#signalOf(this.#run);
    },
  };

  constructor(run: Run, signalOf: (run: Run) => AbortSignal) {
    this.#run = run;
    this.#signalOf = signalOf;
    Object.defineProperty(this, 'signal', LazySignal.#SIGNAL);
  }
}

/** Runs the application's loaders: in batches, within a time and a concurrency limit, and never waiting for themselves. */
export class LoadRunner {
  readonly #options: LoadRunnerOptions;
  /** Runs that wait for a place, oldest first. A set, because one that a running loader needs leaves out of turn. */
  readonly #queued = new Set<Run>();
  #placesTaken = 0;
  /** The runs that have begun and not ended, oldest first. All have the same time limit, so one timer serves them. */
  readonly #running = new Set<Run>();
  #stopTimer: Cancel | undefined;
  readonly #bySignal = new WeakMap<AbortSignal, Run>();
  /** The latest run for each key. */
  readonly #byKey = new Map<string, Run>();
  /** How many running loaders wait for each key. */
  readonly #awaited = new Map<string, number>();
  readonly #batches = new Map<BatchLoader<unknown>, Load[]>();

  constructor(options: LoadRunnerOptions) {
    this.#options = options;
  }

  start(key: string, job: Job, done: (outcome: LoadOutcome) => void): void {
    const load = { key, job, done };
    if ('one' in job.loader) {
      this.#admit([load]);
      return;
    }
    const { many } = job.loader;
    const batch = this.#batches.get(many);
    if (batch) batch.push(load);
    else {
      this.#batches.set(many, [load]);
      soon(() => {
        const loads = this.#batches.get(many);
        this.#batches.delete(many);
        if (loads) this.#admit(loads);
      });
    }
  }

  /** If `signal` is a running loader's, notes that it now waits for `key`, until the result is called. */
  nest(signal: AbortSignal, key: string, label: string): Cancel | undefined {
    const run = this.#bySignal.get(signal);
    if (!run || !this.#running.has(run)) return undefined;
    if (this.#leadsTo(run, key, new Set())) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `the load of ${show(label)} waits for itself, through ${show(run.loads[0]?.job.label)}.`,
      );
    }
    run.awaits.push(key);
    this.#awaited.set(key, (this.#awaited.get(key) ?? 0) + 1);
    // The loader that waits may be holding the very place that this one is queued for.
    const needed = this.#byKey.get(key);
    if (needed && this.#queued.delete(needed)) this.#begin(needed);
    return () => {
      run.awaits.splice(run.awaits.indexOf(key), 1);
      const count = (this.#awaited.get(key) ?? 1) - 1;
      if (count > 0) this.#awaited.set(key, count);
      else this.#awaited.delete(key);
    };
  }

  dropIfQueued(key: string): void {
    const run = this.#byKey.get(key);
    if (run?.loads.length !== 1 || !this.#queued.has(run)) return;
    // As after a timeout, a caller that has joined it since tries again.
    this.#finish(run, () => ({
      error: new CoveyError('TIMEOUT', 'the load was given up.'),
      timedOut: true,
    }));
  }

  abortAll(error: unknown): void {
    for (const load of [...this.#batches.values()].flat()) load.done({ error });
    this.#batches.clear();
    this.#stopTimer?.();
    // The queued runs go first, so that none of them takes a place that a running one gives up.
    for (const run of [...this.#queued, ...this.#running]) {
      this.#finish(run, () => ({ error }));
      run.abort(error);
    }
  }

  #admit(loads: readonly Load[]): void {
    const run = new Run(loads);
    for (const { key } of loads) this.#byKey.set(key, run);
    if (this.#awaited.size > 0 && loads.some(({ key }) => this.#awaited.has(key))) this.#begin(run);
    else if (this.#placesTaken < this.#options.concurrency) this.#beginCounted(run);
    else this.#queued.add(run);
  }

  #beginCounted(run: Run): void {
    run.counted = true;
    this.#placesTaken++;
    this.#begin(run);
  }

  #begin(run: Run): void {
    run.startedAt = this.#options.clock.now();
    this.#running.add(run);
    if (!this.#stopTimer) this.#timeOldest(run.startedAt);
    // A promise's reaction, so that the application's code never runs in the middle of the driver's work.
    runIn(run.context, () => Promise.resolve(run).then(this.#call));
  }

  #timeOldest(now: number): void {
    const { clock, timeoutMs } = this.#options;
    const [oldest] = this.#running;
    this.#stopTimer = undefined;
    if (oldest?.startedAt === undefined || timeoutMs === Infinity) return;
    const delayMs = oldest.startedAt + timeoutMs - now;
    this.#stopTimer = outsideCalls(() => clock.setTimer(delayMs, () => this.#timeOut(), { background: true }));
  }

  #timeOut(): void {
    const { clock, timeoutMs } = this.#options;
    const now = clock.now();
    for (const run of this.#running) {
      if (now < (run.startedAt as number) + timeoutMs) break;
      const label = show(run.loads[0]?.job.label);
      const error = new CoveyError(
        'TIMEOUT',
        `the loader of ${label} took more than ${timeoutMs} ms. See loadTimeoutMs.`,
      );
      runIn(run.context, () => this.#finish(run, () => ({ error, timedOut: true })));
      run.abort(error);
    }
    this.#timeOldest(now);
  }

  readonly #call = async (run: Run): Promise<void> => {
    let result: unknown;
    try {
      result = await this.#callLoader(run);
    } catch (error) {
      this.#finish(run, () => ({ error }));
      return;
    }
    if (run.loads.length === 1) this.#finish(run, ({ job }) => outcomeOf(run, job, result, 0));
    else this.#finish(run, ({ job }, index) => runIn(job.context, () => outcomeOf(run, job, result, index)));
  };

  #callLoader(run: Run): unknown {
    if (run.aborted) throw run.aborted.reason;
    const context = new LazySignal(run, this.#signalOf);
    const { loader, key } = (run.loads[0] as Load).job;
    if ('one' in loader) return loader.one(key, context);
    // Frozen, because a loader that sorted them in place would answer for the wrong keys.
    return loader.many(Object.freeze(run.loads.map(({ job }) => job.key)), context);
  }

  readonly #signalOf = (run: Run): AbortSignal => {
    if (!run.controller) {
      run.controller = new AbortController();
      this.#bySignal.set(run.controller.signal, run);
      if (run.aborted) run.controller.abort(run.aborted.reason);
    }
    return run.controller.signal;
  };

  #finish(run: Run, outcomeFor: (load: Load, index: number) => LoadOutcome): void {
    if (!this.#running.delete(run) && !this.#queued.delete(run)) return;
    if (run.counted) {
      this.#placesTaken--;
      const [next] = this.#queued.size > 0 ? this.#queued : [];
      if (next && this.#queued.delete(next)) this.#beginCounted(next);
    }
    run.loads.forEach((load, index) => {
      if (this.#byKey.get(load.key) === run) this.#byKey.delete(load.key);
      const outcome = outcomeFor(load, index);
      load.done(outcome);
      if (run.startedAt !== undefined) this.#options.onFinished(load.job, run.startedAt, outcome);
    });
  }

  /** Whether loading `key` has to wait for `target`. */
  #leadsTo(target: Run, key: string, seen: Set<Run>): boolean {
    const run = this.#byKey.get(key);
    if (!run || seen.has(run)) return false;
    seen.add(run);
    return run === target || run.awaits.some((next) => this.#leadsTo(target, next, seen));
  }
}

function outcomeOf(run: Run, job: Job, result: unknown, index: number): LoadOutcome {
  try {
    if ('one' in job.loader) return { item: job.toItem(result) };
    if (Array.isArray(result) && result.length === run.loads.length) return { item: job.toItem(result[index]) };
    throw new CoveyError(
      'INVALID_ARGUMENT',
      `loadMany must return an array with one item for each of its ${run.loads.length} keys.`,
    );
  } catch (error) {
    return { error };
  }
}
