import type { Cancel, Clock } from '../../core/adapters.js';
import { CoveyError, show } from '../../core/errors.js';
import { type CallContext, runIn } from '../../runtime/call-context.js';
import type { BatchLoader, LoadContext, Loader } from '../api.js';
import type { CacheItem } from '../machine/inputs.js';

/** How one read would load its key. */
export interface Job {
  /** The key as its loader knows it, and as events show it. */
  readonly key: string;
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
  onFinished(label: string, durationMs: number, outcome: LoadOutcome): void;
}

/** One call of a loader, for one key or for a batch. */
class Run {
  readonly loads: readonly Load[];
  /** The keys of the reads that it has made and is waiting for. */
  readonly awaits: string[] = [];
  stopTimer: Cancel | undefined;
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

/** Runs the application's loaders: in batches, within a time and a concurrency limit, and never waiting for themselves. */
export class LoadRunner {
  readonly #options: LoadRunnerOptions;
  /** Runs that wait for a place, oldest first. A set, because one that a running loader needs leaves out of turn. */
  readonly #queued = new Set<Run>();
  #placesTaken = 0;
  readonly #runs = new Set<Run>();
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
      queueMicrotask(() => {
        const loads = this.#batches.get(many);
        this.#batches.delete(many);
        if (loads) this.#admit(loads);
      });
    }
  }

  /** If `signal` is a running loader's, notes that it now waits for `key`, until the result is called. */
  nest(signal: AbortSignal, key: string, label: string): Cancel | undefined {
    const run = this.#bySignal.get(signal);
    if (!run || !this.#runs.has(run)) return undefined;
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
    if (run?.loads.length !== 1 || !this.#queued.delete(run)) return;
    // As after a timeout, a caller that has joined it since tries again.
    this.#finish(run, undefined, () => ({
      error: new CoveyError('TIMEOUT', 'the load was given up.'),
      timedOut: true,
    }));
  }

  abortAll(error: unknown): void {
    for (const load of [...this.#batches.values()].flat()) load.done({ error });
    this.#batches.clear();
    this.#queued.clear();
    for (const run of this.#runs) {
      this.#finish(run, undefined, () => ({ error }));
      run.abort(error);
    }
  }

  #admit(loads: readonly Load[]): void {
    const run = new Run(loads);
    this.#runs.add(run);
    for (const { key } of loads) this.#byKey.set(key, run);
    if (loads.some(({ key }) => this.#awaited.has(key))) this.#begin(run);
    else if (this.#placesTaken < this.#options.concurrency) this.#beginCounted(run);
    else this.#queued.add(run);
  }

  #beginCounted(run: Run): void {
    run.counted = true;
    this.#placesTaken++;
    this.#begin(run);
  }

  #begin(run: Run): void {
    runIn(run.context, () => this.#call(run));
  }

  #call(run: Run): void {
    const { clock, timeoutMs } = this.#options;
    const startedAt = clock.now();
    if (timeoutMs !== Infinity) {
      const timeOut = (): void => {
        const label = show(run.loads[0]?.job.label);
        const error = new CoveyError(
          'TIMEOUT',
          `the loader of ${label} took more than ${timeoutMs} ms. See loadTimeoutMs.`,
        );
        this.#finish(run, startedAt, () => ({ error, timedOut: true }));
        run.abort(error);
      };
      run.stopTimer = clock.setTimer(timeoutMs, timeOut, { background: true });
    }
    // A promise's reaction, so that the application's code never runs in the middle of the driver's work.
    Promise.resolve(run)
      .then(this.#callLoader)
      .then(
        (result) =>
          this.#finish(run, startedAt, ({ job }, index) =>
            runIn(job.context, () => outcomeOf(run, job, result, index)),
          ),
        (error: unknown) => this.#finish(run, startedAt, () => ({ error })),
      );
  }

  readonly #callLoader = (run: Run): unknown => {
    if (run.aborted) throw run.aborted.reason;
    const signalOf = (): AbortSignal => this.#signalOf(run);
    const context: LoadContext = {
      // Making a signal costs more than the rest of a miss, and many loaders never look at it.
      get signal() {
        return signalOf();
      },
    };
    const { loader, key } = (run.loads[0] as Load).job;
    if ('one' in loader) return loader.one(key, context);
    // Frozen, because a loader that sorted them in place would answer for the wrong keys.
    return loader.many(Object.freeze(run.loads.map(({ job }) => job.key)), context);
  };

  #signalOf(run: Run): AbortSignal {
    if (!run.controller) {
      run.controller = new AbortController();
      this.#bySignal.set(run.controller.signal, run);
      if (run.aborted) run.controller.abort(run.aborted.reason);
    }
    return run.controller.signal;
  }

  #finish(run: Run, startedAt: number | undefined, outcomeFor: (load: Load, index: number) => LoadOutcome): void {
    if (!this.#runs.delete(run)) return;
    run.stopTimer?.();
    if (run.counted) {
      this.#placesTaken--;
      const [next] = this.#queued;
      if (next && this.#queued.delete(next)) this.#beginCounted(next);
    }
    const durationMs = this.#options.clock.now() - (startedAt ?? 0);
    run.loads.forEach((load, index) => {
      if (this.#byKey.get(load.key) === run) this.#byKey.delete(load.key);
      const outcome = outcomeFor(load, index);
      load.done(outcome);
      if (startedAt !== undefined) this.#options.onFinished(load.job.label, durationMs, outcome);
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
