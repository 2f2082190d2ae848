import type { Cancel, NodeId } from '../core/adapters.js';
import { checkInteger, checkNumber, checkOptions } from '../core/arguments.js';
import { reasonOf } from '../core/errors.js';
import { seededRandom } from '../core/hash.js';
import { EventQueue } from './event-queue.js';
import { InvariantChecker } from './invariant-checker.js';
import { type Host, type HostWorld, SimulatedHost } from './simulated-host.js';
import { type NetworkConditions, SimulatedNetwork } from './simulated-network.js';
import { type Exchange, type TranscriptOptions, toMermaid, toTranscript } from './transcript.js';

export interface SimulationOptions {
  /** Decides everything that is left to chance. Default 1. */
  seed?: number;
  network?: Partial<NetworkConditions>;
  /** Two hosts' clocks differ in rate by up to this share. Covey tolerates 0.01. Default 0. */
  clockDrift?: number;
  maxFrameBytes?: number;
  /** Keeps every message for `transcript` and `mermaid`. Default false. */
  record?: boolean;
  /**
   * Whether each machine's invariants are checked after every step, or never. By default they are checked after every step
   * while the machine is small, and less often as it grows, because each check looks at its whole state.
   */
  invariants?: boolean;
  onMessage?: (exchange: Exchange) => void;
  /** Sees every frame as it is sent, those of the link itself too. */
  onFrame?: (from: NodeId, to: NodeId, frame: Uint8Array) => void;
}

/** A run that takes this many events without time moving is spinning. */
const MAX_EVENTS_PER_INSTANT = 5_000_000;
const OPTIONS = ['seed', 'network', 'clockDrift', 'maxFrameBytes', 'record', 'invariants', 'onMessage', 'onFrame'];
const HOUR_MS = 3_600_000;

/**
 * A world in virtual time for real nodes: give them a host's options in place of a transport and a clock.
 * Time moves only inside `run` and `until`, and every promise settles as far as it can between two events.
 */
export class Simulation {
  readonly seed: number;
  readonly random: () => number;
  /** May be changed at any time. */
  readonly network: NetworkConditions;
  readonly #options: SimulationOptions;
  readonly #network: SimulatedNetwork;
  readonly #events = new EventQueue();
  readonly #hosts = new Map<NodeId, SimulatedHost>();
  readonly #exchanges: Exchange[] = [];
  readonly #world: HostWorld & { now: number };
  #failure: { error: unknown } | undefined;

  constructor(options: SimulationOptions = {}) {
    checkOptions('Simulation', options, OPTIONS);
    this.#options = options;
    this.seed = checkInteger('seed', options.seed ?? 1, 0, 2 ** 32 - 1);
    this.random = seededRandom(this.seed);
    this.#network = new SimulatedNetwork(this.random, options.network ?? {});
    this.network = this.#network.conditions;
    const invariants = new InvariantChecker(options.invariants);
    this.#world = {
      now: 0,
      afterStep: (machine, now) => {
        try {
          invariants.afterStep(machine, now);
        } catch (error) {
          this.fail(error);
        }
      },
      random: this.random,
      schedule: (delayMs, action) => this.schedule(delayMs, action),
      fail: (error) => this.fail(error),
      send: (from, to, frame) => this.#send(from, to, frame),
      observe: (from, to, message) => {
        if (options.record) this.#exchanges.push({ from, to, message });
        options.onMessage?.({ from, to, message });
      },
    };
  }

  /** True time in milliseconds, which no host can read. */
  get now(): number {
    return this.#world.now;
  }

  /** Starts a process, with a clock of its own. One that was running under this id crashes. */
  start(id: NodeId): Host {
    this.crash(id);
    const { clockDrift = 0, maxFrameBytes } = this.#options;
    // A third of the hosts get the slowest rate and a third the fastest, since extremes expose a missing safety margin.
    const clockRate = 1 + clockDrift * Math.min(1, Math.max(0, 3 * this.random() - 1));
    const host = new SimulatedHost(this.#world, id, clockRate, maxFrameBytes);
    this.#hosts.set(id, host);
    return host;
  }

  /** Stops a process for good, without a word to anyone. Frames that it has sent still arrive. */
  crash(id: NodeId): void {
    const host = this.#hosts.get(id);
    if (host) host.alive = false;
  }

  /** Freezes a process, as SIGSTOP or a long garbage collection does. Its clock runs on. */
  pause(id: NodeId, durationMs: number): void {
    const host = this.#hosts.get(id);
    if (!host || host.paused) return;
    host.pause();
    this.schedule(durationMs, () => host.resume());
  }

  /** Loses every frame between two nodes, or only those from `from` to `to`, until it is undone or healed. */
  cut(from: NodeId, to: NodeId, options: { oneWay?: boolean } = {}): Cancel {
    checkOptions('cut', options, ['oneWay']);
    const set = (cut: boolean): void => {
      this.#network.setCut(from, to, cut);
      if (!options.oneWay) this.#network.setCut(to, from, cut);
    };
    set(true);
    return () => set(false);
  }

  isCut(from: NodeId, to: NodeId): boolean {
    return this.#network.isCut(from, to);
  }

  /** Sets a host's wall clock this far from true time. */
  setWallOffset(id: NodeId, offsetMs: number): void {
    const host = this.#hosts.get(id);
    if (host) host.wallOffsetMs = offsetMs;
  }

  /** Ends all cuts, pauses, loss, repeats and reordering. */
  heal(): void {
    this.#network.heal();
    for (const host of this.#hosts.values()) host.resume();
  }

  /** Runs `action` outside every host. */
  schedule(delayMs: number, action: () => void): Cancel {
    const event = this.#events.add(this.now + Math.max(0, delayMs), action);
    return () => {
      event.action = undefined;
    };
  }

  /** Waits outside every host. */
  sleep(durationMs: number): Promise<void> {
    return new Promise((resolve) => this.schedule(durationMs, resolve));
  }

  /** Makes the `run` or `until` in progress reject, naming the seed. */
  fail(error: unknown): void {
    this.#failure ??= { error };
  }

  /** Lets time pass. */
  async run(durationMs: number): Promise<void> {
    const end = this.now + checkNumber('durationMs', durationMs, 0);
    await this.#advance(end, () => false);
    this.#world.now = end;
  }

  /** Lets time pass until `promise` settles, and settles as it does. Rejects if it still hangs after `limitMs`. */
  async until<T>(promise: PromiseLike<T>, limitMs = HOUR_MS): Promise<T> {
    let settled = false;
    const note = (): void => {
      settled = true;
    };
    promise.then(note, note);
    await this.#advance(this.now + limitMs, () => settled);
    if (!settled) throw this.#describe(new Error(`a promise was still pending after ${limitMs} ms`));
    return promise;
  }

  /** The messages since the last `forget`, a line each. Needs `record`. */
  transcript(options?: TranscriptOptions): string[] {
    return toTranscript(this.#exchanges, options);
  }

  /** The same messages as a Mermaid sequence diagram. */
  mermaid(options?: TranscriptOptions): string {
    return toMermaid(this.#exchanges, options);
  }

  /** Forgets the messages recorded so far. */
  forget(): void {
    this.#exchanges.length = 0;
  }

  async #advance(end: number, isDone: () => boolean): Promise<void> {
    for (let spins = 0; ; spins++) {
      await drainMicrotasks();
      if (spins > MAX_EVENTS_PER_INSTANT) this.fail(new Error('events keep coming, but time does not move'));
      if (this.#failure) throw this.#describe(this.#failure.error);
      const event = isDone() ? undefined : this.#events.take(end);
      if (!event) return;
      if (event.at > this.now + 1e-3) spins = 0;
      this.#world.now = event.at;
      try {
        event.action?.();
      } catch (error) {
        this.fail(error);
      }
    }
  }

  #send(from: NodeId, to: NodeId, frame: Uint8Array): void {
    this.#options.onFrame?.(from, to, frame);
    for (const delayMs of this.#network.delays(this.now, from, to, frame.length)) {
      this.#events.add(this.now + delayMs, () => this.#hosts.get(to)?.deliver(from, frame));
    }
  }

  #describe(cause: unknown): Error {
    return new Error(`seed ${this.seed}, at ${this.now.toFixed(1)} ms: ${reasonOf(cause)}`, { cause });
  }
}

const node = globalThis as {
  process?: { nextTick?(callback: () => void): void };
  setImmediate?(callback: () => void): void;
};
let drains = 0;

/**
 * Resolves once no microtask is left. `process.nextTick` is the quickest way to wait for that. Now and then
 * `setImmediate` is used instead, so that real I/O and timers can run.
 */
function drainMicrotasks(): Promise<void> {
  return new Promise((resolve) => {
    // The fake timers of Jest and Vitest, which have a `clock`, would hold either back for ever.
    const immediate = node.setImmediate && !('clock' in node.setImmediate) ? node.setImmediate : undefined;
    const nextTick = node.process?.nextTick;
    if (immediate && ++drains % 4096 === 0) immediate(resolve);
    else if (immediate && nextTick && !('clock' in nextTick)) {
      // `nextTick` is called from a microtask, so its callback runs after all microtasks. Otherwise it would run before
      // them.
      void Promise.resolve().then(() => nextTick(resolve));
    } else {
      const { port1, port2 } = new MessageChannel();
      port1.onmessage = () => resolve(port1.close());
      port2.postMessage(undefined);
    }
  });
}
