import type { Cancel, Clock } from '../../core/adapters.js';
import { BusyMap } from '../../core/busy-map.js';
import { CoveyError, show } from '../../core/errors.js';
import { Ambient } from '../../runtime/ambient.js';
import { type CallContext, outsideCalls, runIn } from '../../runtime/call-context.js';
import { soon } from '../../runtime/soon.js';
import type { BatchLoader, LoadContext, Loader } from '../api.js';
import type { CacheItem } from '../machine/inputs.js';
import { LoadPlaces, type Placed } from './load-places.js';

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
  /** Who waits for it: the machine's load of this id, or an update until this signal aborts. */
  readonly waiter: number | AbortSignal;
  done(outcome: LoadOutcome): void;
}

interface LoadRunnerOptions {
  readonly clock: Clock;
  readonly timeoutMs: number;
  readonly concurrency: number;
  isAwaited(load: number): boolean;
  onFinished(job: Job, startedAt: number, outcome: LoadOutcome): void;
}

/** One call of a loader, for one key or for a batch. */
class Run implements Placed {
  loads: readonly Load[];
  /** The reads that it has made with its signal, and is waiting for. */
  awaits: Set<{ readonly key: string }> | undefined;
  /** Undefined while it waits for a place. */
  startedAt: number | undefined;
  queued = false;
  place: Placed['place'];
  nested: Placed['nested'];
  /** How many of its loads have been reported as unwanted while it was queued. */
  unwanted = 0;
  /** Whether its loader was called as the ambient one. */
  entered = false;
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
  readonly #places: LoadPlaces<Run>;
  /** The run whose loader is making a call. Only a limit makes that worth knowing. */
  readonly #ambient: Ambient<Run> | undefined;
  /** The runs that have begun and not ended, oldest first. All have the same time limit, so one timer serves them. */
  readonly #running = new BusyMap<Run, Run>();
  #stopTimer: Cancel | undefined;
  readonly #bySignal = new WeakMap<AbortSignal, Run>();
  /** The latest run for each key. */
  readonly #byKey = new BusyMap<string, Run>();
  /** How many reads that were given a loader's signal wait for each key. */
  readonly #awaited = new Map<string, number>();
  readonly #batches = new Map<BatchLoader<unknown>, Load[]>();
  /** The queued runs that other nodes were found to wait for in this turn. */
  readonly #wantedByPeers = new Set<Run>();

  constructor(options: LoadRunnerOptions) {
    this.#options = options;
    this.#places = new LoadPlaces(
      options.concurrency,
      (run) => this.#begin(run),
      (run) => this.#prune(run),
    );
    if (options.concurrency < Infinity) this.#ambient = new Ambient();
  }

  start(key: string, job: Job, waiter: Load['waiter'], done: (outcome: LoadOutcome) => void): void {
    const load = { key, job, waiter, done };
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

  /** If a running loader makes a read, notes that it now waits for `key`, until the result is called. */
  nest(signal: AbortSignal | undefined, key: string, label: string): Cancel | undefined {
    const run = signal && this.#bySignal.get(signal);
    if (run && this.#running.has(run)) return this.#nestBySignal(run, key, label);
    const ambient = this.#ambient?.current;
    return ambient && this.#running.has(ambient) ? this.#places.waitFor(ambient, key, this.#byKey.get(key)) : undefined;
  }

  /** Only a signal shows that the loader really waits for the read, so only then is a cycle an error. */
  #nestBySignal(run: Run, key: string, label: string): Cancel {
    if (this.#leadsTo(run, key, new Set())) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `the load of ${show(label)} waits for itself, through ${show(run.loads[0]?.job.label)}.`,
      );
    }
    const read = { key };
    run.awaits = (run.awaits ?? new Set<typeof read>()).add(read);
    this.#awaited.set(key, (this.#awaited.get(key) ?? 0) + 1);
    // The loader that waits may be holding the very place that this one is queued for.
    const needed = this.#byKey.get(key);
    if (needed?.queued) this.#places.exempt(needed);
    const stopWaiting = this.#ambient && this.#places.waitFor(run, key, undefined);
    return () => {
      stopWaiting?.();
      run.awaits?.delete(read);
      const count = (this.#awaited.get(key) ?? 1) - 1;
      if (count > 0) this.#awaited.set(key, count);
      else this.#awaited.delete(key);
    };
  }

  dropIfQueued(key: string): void {
    const run = this.#byKey.get(key);
    // A batch is looked through only once it may have no caller left. Single keys leave it when it begins.
    if (run?.queued && ++run.unwanted >= run.loads.length) this.#prune(run);
  }

  onWantedByPeer(key: string): void {
    const run = this.#byKey.get(key);
    if (!run?.queued) return;
    if (this.#wantedByPeers.size === 0) {
      soon(() => {
        this.#places.offerToPeers(this.#wantedByPeers, (awaited) => this.#byKey.has(awaited));
        this.#wantedByPeers.clear();
      });
    }
    this.#wantedByPeers.add(run);
  }

  abortAll(error: unknown): void {
    for (const load of [...this.#batches.values()].flat()) load.done({ error });
    this.#batches.clear();
    this.#stopTimer?.();
    // The queued runs go first, so that none of them takes a place that a running one gives up.
    for (const run of [...this.#places.drain(), ...this.#running.values()]) {
      this.#finish(run, () => ({ error }));
      run.abort(error);
    }
  }

  #admit(loads: readonly Load[]): void {
    const run = new Run(loads);
    for (const { key } of loads) this.#byKey.set(key, run);
    if (this.#awaited.size > 0 && loads.some(({ key }) => this.#awaited.has(key))) this.#begin(run);
    else if (!this.#places.take(run))
      this.#places.enqueue(
        run,
        loads.map(({ key }) => key),
      );
  }

  /** Ends those loads of a queued run that nobody waits for. */
  #prune(run: Run): void {
    const isAwaited = ({ waiter }: Load): boolean =>
      typeof waiter === 'number' ? this.#options.isAwaited(waiter) : !waiter.aborted;
    const unwanted = run.loads.filter((load) => !isAwaited(load));
    run.unwanted = 0;
    if (unwanted.length === 0) return;
    run.loads = run.loads.filter(isAwaited);
    run.queued = run.loads.length > 0;
    // As after a timeout, a caller that joins one of them just now tries again.
    const outcome = { error: new CoveyError('TIMEOUT', 'the load was given up.'), timedOut: true };
    for (const load of unwanted) {
      if (this.#byKey.get(load.key) === run) this.#byKey.delete(load.key);
      // Not at once, since the machine may answer with a new load while the queue is being changed.
      soon(() => load.done(outcome));
    }
  }

  #begin(run: Run): void {
    run.startedAt = this.#options.clock.now();
    this.#running.set(run, run);
    if (!this.#stopTimer) this.#timeOldest(run.startedAt);
    // A promise's reaction, so that the application's code never runs in the middle of the driver's work.
    runIn(run.context, () => Promise.resolve(run).then(this.#call));
  }

  #timeOldest(now: number): void {
    const { clock, timeoutMs } = this.#options;
    const [oldest] = this.#running.values();
    this.#stopTimer = undefined;
    if (oldest?.startedAt === undefined || timeoutMs === Infinity) return;
    const delayMs = oldest.startedAt + timeoutMs - now;
    this.#stopTimer = outsideCalls(() => clock.setTimer(delayMs, () => this.#timeOut(), { background: true }));
  }

  #timeOut(): void {
    const { clock, timeoutMs } = this.#options;
    const now = clock.now();
    for (const run of this.#running.values()) {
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
      run.entered = this.#ambient !== undefined && !run.aborted;
      result = await (run.entered ? this.#enter(run) : this.#callLoader(run));
    } catch (error) {
      this.#finish(run, () => ({ error }));
      return;
    }
    if (run.loads.length === 1) this.#finish(run, ({ job }) => outcomeOf(run, job, result, 0));
    else this.#finish(run, ({ job }, index) => runIn(job.context, () => outcomeOf(run, job, result, index)));
  };

  #enter(run: Run): unknown {
    return this.#ambient?.enter(run, () => this.#callLoader(run));
  }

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
    if (!this.#running.delete(run) && !run.queued) return;
    if (run.entered) this.#ambient?.leave();
    this.#places.release(run);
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
    return run === target || [...(run.awaits ?? [])].some((next) => this.#leadsTo(target, next.key, seen));
  }
}

/** Under Jest, an error that Node itself made is no instance of the test's `Error`. */
function isError(value: unknown): boolean {
  return value instanceof Error || Object.prototype.toString.call(value) === '[object Error]';
}

function outcomeOf(run: Run, job: Job, result: unknown, index: number): LoadOutcome {
  try {
    if ('one' in job.loader) return { item: job.toItem(result) };
    if (Array.isArray(result) && result.length === run.loads.length) {
      const value: unknown = result[index];
      return isError(value) ? { error: value } : { item: job.toItem(value) };
    }
    throw new CoveyError(
      'INVALID_ARGUMENT',
      `loadMany must return an array with one item for each of its ${run.loads.length} keys.`,
    );
  } catch (error) {
    return { error };
  }
}
