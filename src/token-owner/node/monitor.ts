import type { EventEmitter } from 'eventemitter3';
import type { Cancel } from '../../core/adapters.js';
import { show } from '../../core/errors.js';
import type { NodeSettings } from '../../runtime/node-settings.js';
import { warn } from '../../runtime/warn.js';
import type { CacheEvents } from '../api.js';
import { FEED_LAGS } from '../machine/fleet/health.js';
import type { CacheCondition } from '../machine/outputs.js';

const LOOKS_PER_LEASE = 4;
/** How many looks in a row must find a state before it is worth a warning. A member's crash is mended in two leases. */
const LOOKS_BEFORE_WARNING: Partial<Record<CacheCondition['state'], number>> = {
  uncached: 2,
  degraded: 2 * LOOKS_PER_LEASE,
};
/** A transport reports a lasting problem again and again. One that it has not repeated for this many looks is over. */
const LOOKS_PER_PROBLEM = 4 * LOOKS_PER_LEASE;

interface MonitorOptions {
  readonly settings: NodeSettings;
  readonly events: EventEmitter<CacheEvents>;
  condition(): CacheCondition;
  /** The transport has a new problem, or without one is well again. */
  onTransportProblem(problem: unknown): void;
}

/** Looks at a node's state a few times a lease, and reports changes: by the `state` event, or else by a warning. */
export class Monitor {
  readonly #options: MonitorOptions;
  #state: CacheCondition['state'] = 'starting';
  #looksInState = 0;
  #warned = false;
  #problem: unknown;
  #looksSinceProblem = 0;
  #cancelTimer: Cancel | undefined;

  constructor(options: MonitorOptions) {
    this.#options = options;
  }

  start(): void {
    const { clock, leaseMs } = this.#options.settings;
    const look = (): void => {
      this.start();
      this.#lookAtTransport();
      this.#lookAtNode();
    };
    this.#cancelTimer = clock.setTimer(leaseMs / LOOKS_PER_LEASE, look, { background: true });
  }

  stop(): void {
    this.#cancelTimer?.();
  }

  #lookAtTransport(): void {
    const { settings, onTransportProblem } = this.#options;
    const { lastProblem } = settings.transport;
    if (lastProblem !== this.#problem) {
      this.#problem = lastProblem;
      this.#looksSinceProblem = 0;
      onTransportProblem(lastProblem);
    } else if (++this.#looksSinceProblem === LOOKS_PER_PROBLEM) onTransportProblem(undefined);
  }

  #lookAtNode(): void {
    const { events, settings, condition } = this.#options;
    const { state, reason } = condition();
    const changed = state !== this.#state;
    this.#state = state;
    this.#looksInState = changed ? 1 : this.#looksInState + 1;
    if (changed) events.emit('state', { state, reason });
    const name = `the cache ${show(settings.name)} on ${show(settings.id)}`;
    if (this.#warned && state === 'caching') {
      this.#warned = false;
      warn(`${name} is caching again.`);
    } else if (!this.#warned && this.#looksInState === LOOKS_BEFORE_WARNING[state] && !this.#isHeard(state)) {
      this.#warned = true;
      const keys = state === 'degraded' ? 'some keys' : 'all keys';
      const writes = reason?.startsWith(FEED_LAGS) ? '' : ', and their writes fail';
      warn(`${name} has stopped caching ${keys}: ${reason}. Their reads go to the loader${writes}.`);
    }
  }

  /** Whether the application listens to an event that tells it of this state. */
  #isHeard(state: CacheCondition['state']): boolean {
    const { events } = this.#options;
    return events.listenerCount('state') > 0 || (state === 'uncached' && events.listenerCount('membershipError') > 0);
  }
}
