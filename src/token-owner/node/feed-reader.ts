import type { Clock } from '../../core/adapters.js';
import { checkOptions, invalid } from '../../core/arguments.js';
import type { ChangeFeed, ChangeStream, Invalidation } from '../../core/change-feed.js';
import { CoveyError, closedError, reasonOf } from '../../core/errors.js';
import { Watchdog } from '../../runtime/timeout.js';
import { MAX_FEED_KEYS, MAX_FEED_TAGS } from '../limits.js';
import type { FeedEffect } from '../machine/changes/feed-io.js';
import type { Config } from '../machine/settings.js';
import { checkKey, checkTag, prefixOf } from './keys.js';
import type { CacheDriver } from './protocol.js';

/** A source may be slow to open for good reasons, so the time allowed doubles after each timeout, up to this factor. */
const MAX_PATIENCE = 16;
/** The most warnings that are remembered in order to raise each only once. */
const MAX_WARNINGS = 64;

/** Carries out the machine's decisions about the change feed: opens it, runs its barriers, and closes it. */
export class FeedReader {
  readonly #feed: ChangeFeed;
  readonly #driver: CacheDriver;
  readonly #clock: Clock;
  readonly #barrierLimitMs: number;
  readonly #warnings = new Set<string>();
  #reading: Reading | undefined;
  #patience = 1;
  #lastFailure: string | undefined;

  constructor(feed: ChangeFeed, driver: CacheDriver, clock: Clock, { timeoutMs, maxLagMs = 0 }: Config) {
    this.#feed = feed;
    this.#driver = driver;
    this.#clock = clock;
    this.#barrierLimitMs = Math.max(timeoutMs, maxLagMs);
  }

  perform({ action, reading: id }: FeedEffect): void {
    if (action === 'open') {
      this.#warnings.clear();
      this.#reading = new Reading(this.#feed, this.#driver, this.#clock, {
        warn: (error) => this.#warn(error),
        onFailed: (error) => this.#onFailed(id, error),
      });
    } else if (action === 'barrier') this.#barrier(id);
    else this.#reading?.close();
  }

  #barrier(id: number): void {
    const reading = this.#reading;
    reading?.barrier(this.#patience * this.#barrierLimitMs).then(
      () => {
        // The outage is over, so the next one is reported even if it has the same cause.
        this.#lastFailure = undefined;
        this.#patience = 1;
        this.#driver.input({ type: 'feed-passed', reading: id });
      },
      () => {
        if (reading.watchdog.timedOut) this.#patience = Math.min(MAX_PATIENCE, 2 * this.#patience);
      },
    );
  }

  #onFailed(id: number, error: unknown): void {
    const problem = reasonOf(error);
    this.#driver.input({ type: 'feed-failed', reading: id, problem });
    if (problem !== this.#lastFailure) this.#driver.report(error);
    this.#lastFailure = problem;
  }

  /** A mapping's errors may quote their rows and so all differ. Once there are too many, only the next reading says more. */
  #warn(error: unknown): void {
    if (this.#warnings.has(reasonOf(error)) || this.#warnings.size === MAX_WARNINGS) return;
    this.#warnings.add(reasonOf(error));
    this.#driver.report(error);
  }
}

interface Trouble {
  warn(error: unknown): void;
  /** Called at most once, and not after `close`. */
  onFailed(error: unknown): void;
}

/** One opening of the feed. Each change is invalidated as it comes, so a key that is held up delays only the barriers. */
class Reading {
  readonly watchdog: Watchdog;
  readonly #driver: CacheDriver;
  readonly #warn: (error: unknown) => void;
  readonly #stream: Promise<ChangeStream>;
  /** The invalidations under way, of keys and of anything larger. */
  readonly #keys = new Set<Promise<unknown>>();
  readonly #purges = new Set<Promise<unknown>>();
  #lastClear: Promise<unknown> = Promise.resolve();
  #clearQueued = false;
  #closed = false;

  constructor(feed: ChangeFeed, driver: CacheDriver, clock: Clock, { warn, onFailed }: Trouble) {
    this.#driver = driver;
    this.#warn = warn;
    const timeout = (): CoveyError =>
      new CoveyError('TIMEOUT', 'the change feed has not caught up in time, so it is opened again.');
    this.watchdog = new Watchdog({ clock, background: true, timeout });
    const { signal } = this.watchdog;
    signal.addEventListener('abort', () => this.#closed || onFailed(signal.reason));
    this.#stream = this.watchdog.wait(async () => {
      const invalidate = (invalidations: readonly Invalidation[]): void => this.#invalidate(invalidations);
      const stream = await feed.open({ signal, invalidate, warn, fail: this.#fail });
      // Nobody may have been reading until now. The clear must follow the opening, or a change between the two is missed.
      this.#clear();
      return stream;
    });
    this.#stream.catch(this.#fail);
  }

  barrier(limitMs: number): Promise<void> {
    const passed = this.watchdog.wait(async () => {
      await (await this.#stream).catchUp();
      await Promise.all([...this.#keys, ...this.#purges]);
    }, limitMs);
    passed.catch(this.#fail);
    return passed;
  }

  close(): void {
    this.#closed = true;
    this.watchdog.stop(closedError());
  }

  readonly #fail = (error: unknown): void => this.watchdog.stop(error);

  #invalidate(invalidations: readonly Invalidation[]): void {
    if (this.watchdog.signal.aborted) return;
    let stale: ReturnType<typeof gather>;
    try {
      stale = gather(invalidations);
    } catch (cause) {
      const message = `the change feed named entries wrongly, so the whole cache was cleared. ${reasonOf(cause)}`;
      this.#warn(new CoveyError('INVALID_ARGUMENT', message, { cause }));
    }
    if (
      !stale ||
      this.#keys.size + stale.keys.size > MAX_FEED_KEYS ||
      this.#purges.size + stale.tags.size > MAX_FEED_TAGS
    ) {
      this.#clear();
      return;
    }
    for (const key of stale.keys)
      this.#track(
        this.#keys,
        this.#driver.call(undefined, (call) => ({ type: 'put', call, key })),
      );
    for (const tag of stale.tags) this.#track(this.#purges, this.#purge(tag));
  }

  /** A clear that is under way may already have passed the node that has the stale entry, so one more follows it. */
  #clear(): void {
    if (this.#clearQueued || this.watchdog.signal.aborted) return;
    this.#clearQueued = true;
    this.#lastClear = this.#lastClear.then(() => {
      this.#clearQueued = false;
      return this.#purge(undefined);
    });
    this.#track(this.#purges, this.#lastClear);
  }

  #purge(tag: string | undefined): Promise<unknown> {
    return this.#driver.call(undefined, (call) => ({ type: 'purge', call, tag }));
  }

  /** An invalidation that fails ends the reading, since no later barrier could vouch for it. */
  #track(pending: Set<Promise<unknown>>, work: Promise<unknown>): void {
    pending.add(work);
    work.then(() => pending.delete(work), this.#fail);
  }
}

/** The machine's keys and tags, each once. Undefined if everything is stale. */
function gather(invalidations: readonly Invalidation[]): { keys: Set<string>; tags: Set<string> } | undefined {
  const stale = { keys: new Set<string>(), tags: new Set<string>() };
  for (const invalidation of invalidations) {
    checkOptions('an invalidation', invalidation, ['namespace', 'keys', 'tags']);
    const { namespace = [], keys, tags } = invalidation;
    const prefix = [namespace].flat().reduce((parent, name) => prefixOf(parent, name), '');
    if (keys === undefined && tags === undefined) {
      if (prefix === '') return undefined;
      stale.tags.add(prefix);
    }
    for (const key of listOf('keys', keys)) stale.keys.add(prefix + checkKey(key));
    for (const tag of listOf('tags', tags)) stale.tags.add(checkTag(tag));
  }
  return stale;
}

/** Of any length: the limits on one call's keys and one entry's tags do not concern a feed, whose excess becomes a clear. */
function listOf(name: string, items: unknown = []): readonly unknown[] {
  if (Array.isArray(items)) return items;
  throw invalid(name, 'an array', items);
}
