import type { EventEmitter } from 'eventemitter3';
import type { Abortable, Cancel, Clock } from '../../core/adapters.js';
import { assertNever } from '../../core/assert.js';
import { CoveyError, closedError } from '../../core/errors.js';
import { captureContext, outsideCalls, WITHOUT_CONTEXT } from '../../runtime/call-context.js';
import type { CacheEvents, CacheStats } from '../api.js';
import { MAX_PENDING_WRITE_BYTES, MAX_WATCHED_KEYS } from '../limits.js';
import type { FeedEffect } from '../machine/changes/feed-io.js';
import type { CacheItem, FleetView } from '../machine/inputs.js';
import type { TokenOwner } from '../machine/machine.js';
import type { TokenOwnerEffect } from '../machine/outputs.js';
import type { Config } from '../machine/settings.js';
import { FeedReader } from './feed-reader.js';
import type { ItemSettings } from './items.js';
import { type Job, LoadRunner } from './load-runner.js';
import { Locks } from './locks.js';
import { Monitor } from './monitor.js';
import type { CacheSettings } from './options.js';
import type { CacheDriver } from './protocol.js';
import { Tokens } from './tokens.js';
import { TurnLimit } from './turn-limit.js';
import { ViewKeeper } from './view-keeper.js';
import { WriteBack } from './write-back.js';

/** What all the keyspaces of one cache share: the machine, and everything that carries out its effects. */
export class CacheCore {
  readonly machine: TokenOwner<unknown, Job>;
  readonly driver: CacheDriver;
  readonly settings: CacheSettings<unknown>;
  readonly config: Config<unknown>;
  readonly clock: Clock;
  readonly loads: LoadRunner;
  readonly tokens: Tokens;
  readonly locks: Locks;
  readonly itemSettings: ItemSettings;
  readonly writeBack: WriteBack;
  closed = false;
  updateLoads = 0;
  unkeptLoads = 0;
  #reportedTooLarge = false;
  readonly #events: EventEmitter<CacheEvents>;
  readonly #views: ViewKeeper | undefined;
  readonly #monitor: Monitor;
  readonly #turnLimit: TurnLimit;
  readonly #feedReader: FeedReader | undefined;
  readonly #watchers = new Map<string, Set<() => void>>();
  #pendingWriteBytes = 0;
  #members = '';
  #recorded: FleetView['members'] | undefined;

  constructor(
    settings: CacheSettings<unknown>,
    machine: TokenOwner<unknown, Job>,
    driver: CacheDriver,
    events: EventEmitter<CacheEvents>,
  ) {
    const { node, membership } = settings;
    this.settings = settings;
    this.config = settings.machine;
    this.clock = node.clock;
    this.#events = events;
    this.machine = machine;
    this.driver = driver;
    this.loads = new LoadRunner({
      clock: node.clock,
      timeoutMs: this.config.loadTimeoutMs,
      concurrency: settings.maxConcurrentLoads,
      isAwaited: (load) => machine.isAwaited(load),
      onFinished: (job, startedAt, outcome) => {
        if (events.listenerCount('load') === 0) return;
        const event = { key: job.label, durationMs: node.clock.now() - startedAt };
        events.emit('load', 'error' in outcome ? { ...event, error: outcome.error } : event);
      },
    });
    this.#turnLimit = new TurnLimit(node.clock);
    this.tokens = new Tokens(this.driver, node.clock, node.timeoutMs);
    this.locks = new Locks(this.tokens);
    const { codec, maxBytes } = this.config;
    this.itemSettings = { codec, maxBytes, random: node.random, onUnkept: (tooLarge) => this.#onUnkept(tooLarge) };
    this.writeBack = new WriteBack(this.tokens, (key, value, error) => {
      if (!events.emit('writeBackError', { key, value, error })) this.driver.report(error);
    });
    this.#monitor = new Monitor({
      settings: node,
      events,
      condition: () => machine.stats(node.clock.now()),
      onTransportProblem: (error) => driver.input({ type: 'trouble', adapter: 'transport', error }),
    });
    this.#feedReader = settings.changes && new FeedReader(settings.changes, driver, node.clock, this.config);
    this.#views =
      membership &&
      new ViewKeeper({
        engine: membership,
        settings: node,
        member: settings.role === 'member',
        graceMs: settings.engineGraceMs,
        liveness: (now) => machine.liveness(now),
        onView: (view) => this.#onView(view),
        onError: (error) => this.#onEngineError(error),
      });
  }

  /** Begins to follow the membership engine, if there is one, and to look after a node that has peers. */
  join(): void {
    outsideCalls(() => {
      this.#views?.refresh();
      if (this.config.peers?.length !== 1 || this.settings.role === 'client') this.#monitor.start();
    });
  }

  /** Undefined where the members are a fixed list. */
  get engine(): CacheStats['engine'] {
    const health = this.#views?.health;
    return health && { reachable: health.reachable, error: health.error?.message };
  }

  checkOpen(): void {
    if (this.closed) throw closedError();
  }

  /** Replaces every copy of a key, or without `item` removes them. */
  put(key: string, item: CacheItem<unknown> | undefined, options: Abortable | undefined): Promise<void> {
    const bytes = item?.bytes ?? 0;
    this.#checkRoomFor(bytes);
    let id = 0;
    const command = (call: number) => {
      id = call;
      return { type: 'put', call, key, item } as const;
    };
    const done = this.driver.call(options, command, WITHOUT_CONTEXT);
    return bytes > 0 && this.driver.isPending(id) ? this.#count(bytes, done) : done;
  }

  /** Runs a write that goes to the source too. */
  admit(bytes: number, write: () => Promise<void>): Promise<void> {
    this.#checkRoomFor(bytes);
    return this.#count(bytes, write());
  }

  #checkRoomFor(bytes: number): void {
    if (this.#pendingWriteBytes + bytes <= MAX_PENDING_WRITE_BYTES) return;
    throw new CoveyError(
      'OVERLOADED',
      `${this.#pendingWriteBytes} bytes of writes are already waiting. Try again later.`,
    );
  }

  /** Counts a write's value against the limit on what may wait, until the write is over. */
  #count(bytes: number, write: Promise<void>): Promise<void> {
    this.#pendingWriteBytes += bytes;
    return write.finally(() => {
      this.#pendingWriteBytes -= bytes;
    });
  }

  /** Runs a loader for an update, which has the write token and so need not ask the owner. */
  loadNow(key: string, job: Job, signal: AbortSignal): Promise<unknown> {
    this.checkOpen();
    this.updateLoads++;
    return new Promise((resolve, reject) =>
      this.loads.start(key, job, signal, (outcome) =>
        'item' in outcome ? resolve(outcome.item?.value) : reject(outcome.error),
      ),
    );
  }

  async watch(key: string, listener: () => void, options: Abortable | undefined): Promise<Cancel> {
    if (this.#watchers.size >= MAX_WATCHED_KEYS && !this.#watchers.has(key)) {
      throw new CoveyError('OVERLOADED', `this node already watches ${MAX_WATCHED_KEYS} keys.`);
    }
    const listeners = this.#watchers.get(key) ?? new Set();
    const context = captureContext();
    const notify = (): void =>
      void context.runInAsyncScope(async () => listener()).catch((error: unknown) => this.driver.report(error));
    const stop = (): void => {
      if (!listeners.delete(notify)) return;
      if (listeners.size === 0) this.#watchers.delete(key);
      this.driver.input({ type: 'unwatch', key });
    };
    try {
      await this.driver.call(options, (call) => {
        this.#watchers.set(key, listeners.add(notify));
        return { type: 'watch', call, key };
      });
    } catch (error) {
      stop();
      throw error;
    }
    return stop;
  }

  /** Finishes the writes under way, hands off the masters, leaves the view, and says goodbye: each within a bound. */
  async close(): Promise<void> {
    const error = closedError();
    this.closed = true;
    this.#monitor.stop();
    this.driver.input({ type: 'stop-caching' });
    using _alive = { [Symbol.dispose]: this.driver.hold() };
    this.loads.abortAll(error);
    this.tokens.refuseMore(error);
    await this.writeBack.flush().catch(() => undefined);
    await this.tokens.finish(error, this.config.leaseMs);
    await this.#handOff();
    if (await this.#views?.leave()) await this.driver.call(undefined, (call) => ({ type: 'await-settled', call }));
    this.#watchers.clear();
    this.driver.close();
  }

  async #handOff(): Promise<void> {
    const { leaseMs, ownerTimeoutMs } = this.config;
    const deadline = this.clock.now() + leaseMs;
    for (let idleRounds = 0; this.clock.now() < deadline; ) {
      const before = this.machine.stats(this.clock.now());
      if (!(await this.driver.call(undefined, (call) => ({ type: 'hand-on', call })))) return;
      // Not those that were ready before: one may have closed since, and would never acknowledge anything.
      const { peers } = this.machine.stats(this.clock.now());
      await this.driver.drain(
        ownerTimeoutMs,
        peers.filter(({ state }) => state === 'ready').map(({ id }) => id),
      );
      // Only answers are awaited now, and over a real network they take longer than a turn.
      if (before.entries === 0 && ++idleRounds > 20)
        await new Promise<void>((wake) => this.clock.setTimer(leaseMs / 500, wake));
    }
  }

  perform(effect: TokenOwnerEffect<Job> | FeedEffect): void {
    switch (effect.type) {
      case 'load':
        if (effect.uncached) this.#turnLimit.admit(() => this.#load(effect));
        else this.#load(effect);
        break;
      case 'load-unwanted':
        this.loads.dropIfQueued(effect.key);
        break;
      case 'load-wanted':
        this.loads.onWantedByPeer(effect.key);
        break;
      case 'token-wanted':
        this.tokens.onWanted(effect.token);
        break;
      case 'token-lost':
        this.tokens.onLost(effect.token, effect.error);
        break;
      case 'changed':
        for (const notify of [...(this.#watchers.get(effect.key) ?? [])]) notify();
        break;
      case 'view-doubted':
        this.#views?.refresh();
        break;
      case 'peers-differ':
        this.#events.emit('peersDiffer', { peer: effect.peer });
        break;
      case 'feed':
        this.#feedReader?.perform(effect);
        break;
      default:
        assertNever(effect, 'effect of TokenOwner');
    }
  }

  #onUnkept(tooLarge: CoveyError | undefined): void {
    this.unkeptLoads++;
    if (!tooLarge || this.#reportedTooLarge) return;
    this.#reportedTooLarge = true;
    const cause = tooLarge.message.replace('TOO_LARGE: ', '');
    const outlook = 'The value was returned but not kept. Further ones are only counted, as unkeptLoads.';
    this.driver.report(new CoveyError('TOO_LARGE', `${cause} ${outlook}`));
  }

  #load({ load, key, job }: { load: number; key: string; job: Job }): void {
    if (this.closed) this.driver.input({ type: 'load-failed', load, error: closedError() });
    else {
      this.loads.start(key, job, load, (outcome) =>
        this.driver.input(
          'item' in outcome ? { type: 'loaded', load, item: outcome.item } : { type: 'load-failed', load, ...outcome },
        ),
      );
    }
  }

  #onEngineError(error: CoveyError): void {
    this.driver.input({ type: 'trouble', adapter: 'engine', error });
    this.#events.emit('membershipError', error);
  }

  #onView(view: FleetView): void {
    if (this.#views?.health.reachable) this.driver.input({ type: 'trouble', adapter: 'engine' });
    this.driver.input({ type: 'view', view });
    if (view.members === this.#recorded) return;
    this.#recorded = view.members;
    const members = view.members.map(({ id }) => id).sort();
    if (members.join('\0') === this.#members) return;
    this.#members = members.join('\0');
    this.#events.emit('members', { members });
  }
}
