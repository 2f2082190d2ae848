import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { NoAnswer } from '../../errors.js';
import { CoalescedTask } from './locks.js';
import type { Procedure, Scheduler } from './scheduler.js';
import { type MissCompensationSettings, softTimeoutMs } from './settings.js';
import type { TreeWatch } from './tree-watch.js';

/** Decides whether the origin is reachable. While it is not, the cache probes for it, at least once a lease. */
export class Connectivity {
  /** True at the start, so that the first read asks the origin and does not serve a copy unchecked. */
  connected = true;
  /** Why the last task on the origin brought no answer. */
  lastFailure: unknown;
  readonly #scheduler: Scheduler;
  readonly #settings: MissCompensationSettings;
  readonly #tree: TreeWatch;
  readonly #onReconnect: () => void;
  readonly #probing: CoalescedTask;
  #answeredProbes = 0;
  #failedProbes = 0;
  #cancelProbe: Cancel | undefined;

  constructor(scheduler: Scheduler, settings: MissCompensationSettings, tree: TreeWatch, onReconnect: () => void) {
    this.#tree = tree;
    this.#scheduler = scheduler;
    this.#settings = settings;
    this.#onReconnect = onReconnect;
    this.#probing = new CoalescedTask(scheduler, () => this.#probe());
  }

  /** Runs a procedure that needs the origin. Undefined if the cache is disconnected or the origin gives no answer. */
  *attempt<T>(procedure: Procedure<T>): Procedure<{ readonly value: T } | undefined> {
    if (!this.connected) return undefined;
    try {
      return { value: yield* procedure };
    } catch (error) {
      if (!(error instanceof NoAnswer)) throw error;
      this.lastFailure = error;
    }
    // One file that always fails must not cut the cache off from all the others. So the cache counts as disconnected
    // only if a probe of the origin's root gets no prompt answer either.
    const answered = this.#answeredProbes;
    if (this.connected) yield* this.#probing.join().waitAtMost(softTimeoutMs(this.#settings));
    if (this.#answeredProbes === answered) this.#set(false);
    return undefined;
  }

  /** If disconnected, probes now and waits for at most the soft timeout. Returns whether the origin is reachable. */
  *probeBriefly(): Procedure<boolean> {
    if (!this.connected) yield* this.#probing.join().waitAtMost(softTimeoutMs(this.#settings));
    return this.connected;
  }

  /**
   * If disconnected, waits for the result of a new probe. A probe that is under way will not do: it may have been sent
   * before the origin came back.
   */
  *probeAndWait(): Procedure {
    if (!this.connected) yield* this.#probing.request().wait();
  }

  checkInvariants(check: InvariantCheck): void {
    const looking = this.#probing.isRunning || this.#cancelProbe !== undefined;
    check.that(this.connected || looking, 'a disconnected cache has a probe under way or planned');
  }

  *#probe(): Procedure {
    this.#cancelProbe?.();
    this.#cancelProbe = undefined;
    try {
      yield* this.#tree.probe();
    } catch (error) {
      this.lastFailure = error;
      const delayMs = Math.min(this.#settings.leaseMs, softTimeoutMs(this.#settings) * 2 ** this.#failedProbes++);
      this.#cancelProbe = this.#scheduler.after(delayMs, () => this.#probing.join());
      this.#set(false);
      return;
    }
    this.#failedProbes = 0;
    this.#answeredProbes++;
    this.#set(true);
  }

  #set(connected: boolean): void {
    if (connected === this.connected) return;
    this.connected = connected;
    this.#scheduler.emit({ type: 'connection', connected });
    if (connected) this.#onReconnect();
  }
}
