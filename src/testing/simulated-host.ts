import type { Cancel, Clock, NodeId, Transport } from '../core/adapters.js';
import { seededRandom } from '../core/hash.js';

/** One start of one simulated process. */
export interface Host {
  readonly id: NodeId;
  /** Spread these into the options of any `create…` function. */
  readonly options: { readonly transport: Transport; readonly clock: Clock; readonly random: () => number };
  /** False after a crash. Nothing that the process waited for happens any more. */
  readonly alive: boolean;
  /** Waits as application code does: after a pause, it goes on before any timer fires or any frame arrives. */
  sleep(durationMs: number): Promise<void>;
  /** Makes the run fail if `node` emits an error, and returns it. */
  adopt<Node extends { on(event: 'error', listener: (error: unknown) => void): unknown }>(node: Node): Node;
}

export interface HostWorld {
  afterStep: Transport['afterStep'];
  readonly now: number;
  random(): number;
  schedule(delayMs: number, action: () => void): Cancel;
  fail(error: unknown): void;
  send(from: NodeId, to: NodeId, frame: Uint8Array): void;
  observe(from: NodeId, to: NodeId, message: { readonly type: string }): void;
}

/** The wall clock of a simulation starts at 2026-01-01. */
export const EPOCH_MS = 1_767_225_600_000;

export class SimulatedHost implements Host {
  readonly id: NodeId;
  readonly options: Host['options'];
  alive = true;
  wallOffsetMs = 0;
  readonly #world: HostWorld;
  readonly #receivers = new Set<(from: NodeId, frame: Uint8Array) => void>();
  #paused: { application: (() => void)[]; system: (() => void)[] } | undefined;

  constructor(world: HostWorld, id: NodeId, clockRate: number, maxFrameBytes: number | undefined) {
    this.#world = world;
    this.id = id;
    const zero = world.now * clockRate - Math.floor(world.random() * 10_000);
    const clock: Clock = {
      now: () => world.now * clockRate - zero,
      wallTime: () => Math.floor(EPOCH_MS + world.now + this.wallOffsetMs),
      setTimer: (delayMs, callback) => {
        let cancelled = false;
        // The extra nanosecond covers rounding. Without it a timer could fire just before its deadline by the host's
        // clock, be set again for what is left, and loop.
        const cancel = world.schedule(delayMs / clockRate + 1e-6, () =>
          this.#run('system', () => cancelled || callback()),
        );
        return () => {
          cancelled = true;
          cancel();
        };
      },
    };
    const transport: Transport = {
      id,
      maxFrameBytes,
      send: (to, frame) => {
        if (frame.length > (maxFrameBytes ?? Infinity))
          world.fail(new Error(`${id} sent a frame of ${frame.length} bytes.`));
        if (this.alive) world.send(id, to, frame);
      },
      listen: (receiver) => {
        this.#receivers.add(receiver);
        return () => void this.#receivers.delete(receiver);
      },
      afterStep: world.afterStep,
      observe: (from, message) => world.observe(from, id, message),
    };
    this.options = { transport, clock, random: seededRandom(Math.floor(world.random() * 2 ** 32)) };
  }

  get paused(): boolean {
    return this.#paused !== undefined;
  }

  sleep(durationMs: number): Promise<void> {
    return new Promise((resolve) => this.#world.schedule(durationMs, () => this.#run('application', resolve)));
  }

  adopt<Node extends { on(event: 'error', listener: (error: unknown) => void): unknown }>(node: Node): Node {
    node.on('error', (error) => this.#world.fail(error));
    return node;
  }

  deliver(from: NodeId, frame: Uint8Array): void {
    this.#run('system', () => {
      for (const receiver of this.#receivers) receiver(from, frame);
    });
  }

  pause(): void {
    this.#paused ??= { application: [], system: [] };
  }

  resume(): void {
    const { application = [], system = [] } = this.#paused ?? {};
    this.#paused = undefined;
    for (const action of application) this.#world.schedule(0, () => this.#run('application', action));
    for (const action of system) this.#world.schedule(0, () => this.#run('system', action));
  }

  #run(kind: 'application' | 'system', action: () => void): void {
    if (this.#paused) this.#paused[kind].push(action);
    else if (this.alive) action();
  }
}
