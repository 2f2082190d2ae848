import type { NodeId } from '../core/adapters.js';
import { checkOptions } from '../core/arguments.js';

/** How a simulated network treats frames. Chances are from 0 to 1, per frame. */
export interface NetworkConditions {
  /** The time that a frame takes one way. Default 1. */
  latencyMs: number | ((from: NodeId, to: NodeId) => number);
  /** Up to this much more, at random, so that frames overtake each other. */
  jitterMs: number;
  /** How fast each node can send to each other one. Default: no limit. */
  bytesPerMs: number;
  loss: number;
  /** The chance that a frame arrives a second time, up to `repeatWithinMs` later. */
  repeat: number;
  repeatWithinMs: number;
}

const PERFECT = { latencyMs: 1, jitterMs: 0, bytesPerMs: Infinity, loss: 0, repeat: 0, repeatWithinMs: 0 };
const CONDITIONS = Object.keys(PERFECT);

/** Decides the fate of each frame. */
export class SimulatedNetwork {
  /** The conditions as a test changes them. Assigning to a misspelt one throws. */
  readonly conditions: NetworkConditions;
  readonly #conditions: NetworkConditions;
  readonly #random: () => number;
  readonly #cuts = new Set<string>();
  readonly #busyUntil = new Map<string, number>();

  constructor(random: () => number, conditions: Partial<NetworkConditions>) {
    this.#random = random;
    checkOptions('network', conditions, CONDITIONS);
    this.#conditions = { ...PERFECT, ...conditions };
    this.conditions = new Proxy(this.#conditions, {
      set(target, name, value) {
        checkOptions('network', { [name]: value }, CONDITIONS);
        return Reflect.set(target, name, value);
      },
    });
  }

  setCut(from: NodeId, to: NodeId, cut: boolean): void {
    if (cut) this.#cuts.add(route(from, to));
    else this.#cuts.delete(route(from, to));
  }

  isCut(from: NodeId, to: NodeId): boolean {
    return this.#cuts.size > 0 && this.#cuts.has(route(from, to));
  }

  heal(): void {
    this.#cuts.clear();
    Object.assign(this.#conditions, { loss: 0, repeat: 0, jitterMs: 0 });
  }

  /** The delays after which the frame arrives: none if it is lost, two if it is repeated. */
  delays(now: number, from: NodeId, to: NodeId, bytes: number): number[] {
    const { latencyMs, jitterMs, bytesPerMs, loss, repeat, repeatWithinMs } = this.#conditions;
    if (this.isCut(from, to) || (loss > 0 && this.#random() < loss)) return [];
    let delayMs = typeof latencyMs === 'number' ? latencyMs : latencyMs(from, to);
    if (jitterMs > 0) delayMs += jitterMs * this.#random();
    if (bytesPerMs !== Infinity) {
      const sentAt = Math.max(now, this.#busyUntil.get(route(from, to)) ?? 0) + bytes / bytesPerMs;
      this.#busyUntil.set(route(from, to), sentAt);
      delayMs += sentAt - now;
    }
    return repeat > 0 && this.#random() < repeat
      ? [delayMs, delayMs + repeatWithinMs * this.#random() ** 2]
      : [delayMs];
  }
}

function route(from: NodeId, to: NodeId): string {
  return `${from}\0${to}`;
}
