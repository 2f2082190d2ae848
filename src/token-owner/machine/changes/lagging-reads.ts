import type { Context } from '../fleet/context.js';
import type { TokenOwnerCommand } from '../inputs.js';

type Command<V, Job, Type> = Extract<TokenOwnerCommand<V, Job>, { type: Type }>;

/** The loaders of some reads of one key, by call. */
type Readers<Job> = Map<number, Job>;

/**
 * Reads that began while the feed lagged. They touch no copy and no load of the fleet's, and their results are not kept.
 *
 * A key has one such load at a time. A reader that comes while it runs waits for the next one, since the running load may
 * have read the source before a commit that a finished `sync` covers.
 */
export class LaggingReads<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #loads = new Map<number, { readonly key: string; readonly readers: Readers<Job> }>();
  /** For each key that is being loaded, the readers of its next load. */
  readonly #waiting = new Map<string, Readers<Job>>();
  /** The key of each reader, and the readers among whom it is listed. */
  readonly #places = new Map<number, { readonly key: string; readonly readers: Readers<Job> }>();

  constructor(context: Context<V, Job>) {
    this.#context = context;
  }

  read({ call, key, job }: Command<V, Job, 'read'>): void {
    if (job === undefined) {
      this.#context.counters.misses++;
      this.#context.resolve(call, 'read', undefined);
      return;
    }
    const waiting = this.#waiting.get(key);
    const readers = (waiting ?? new Map<number, Job>()).set(call, job);
    this.#places.set(call, { key, readers });
    if (!waiting) this.#start(key, readers);
  }

  /** Whether the load is one of these, and all its readers have given up. */
  isAbandoned(load: number): boolean {
    return this.#loads.get(load)?.readers.size === 0;
  }

  /** Returns whether the load was one of these. */
  endLoad(outcome: Command<V, Job, 'loaded' | 'load-failed'>): boolean {
    const load = this.#loads.get(outcome.load);
    if (!load) return false;
    this.#loads.delete(outcome.load);
    for (const call of load.readers.keys()) {
      this.#places.delete(call);
      if (outcome.type === 'loaded') this.#context.resolve(call, 'read', outcome.item?.value);
      else this.#context.reject(call, outcome.error);
    }
    this.#start(load.key, this.#waiting.get(load.key) ?? new Map());
    return true;
  }

  cancel(call: number): void {
    const place = this.#places.get(call);
    if (!place) return;
    const { key, readers } = place;
    this.#places.delete(call);
    readers.delete(call);
    if (readers.size === 0 && readers !== this.#waiting.get(key)) this.#context.emit({ type: 'load-unwanted', key });
  }

  #start(key: string, readers: Readers<Job>): void {
    const context = this.#context;
    const [first] = readers;
    if (!first) {
      this.#waiting.delete(key);
      return;
    }
    const load = context.nextId();
    this.#loads.set(load, { key, readers });
    this.#waiting.set(key, new Map());
    context.counters.loads++;
    context.counters.uncachedReads += readers.size;
    context.counters.sharedLoads += readers.size - 1;
    context.emit({ type: 'load', load, key, call: first[0], job: first[1], uncached: true });
  }
}
