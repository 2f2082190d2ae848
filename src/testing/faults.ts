import type { NodeId } from '../core/adapters.js';
import { checkOptions } from '../core/arguments.js';
import type { Simulation } from './simulation.js';

export interface FaultOptions {
  nodes: readonly NodeId[];
  /** How long faults go on before everything heals. */
  durationMs: number;
  /** The nodes' lease. Faults last from a small part of it to several times as long. */
  leaseMs: number;
  /** Starts a crashed node again, by `simulation.start(id)`. Without it, no node crashes. */
  restart?: (id: NodeId) => void;
  /** Things that never crash or pause but can be cut off, such as a membership engine. */
  services?: readonly NodeId[];
  /** The furthest that a wall clock is set from true time. Default: an hour. */
  wallJumpMs?: number;
  /** Faults of your own, to be drawn among the others. */
  extra?: readonly (() => void)[];
}

const OPTIONS = ['nodes', 'durationMs', 'leaseMs', 'restart', 'services', 'wallJumpMs', 'extra'];

/**
 * Lets the simulation's seed pick faults for a while: loss, repeats, reordering, one-way and full cuts, pauses, crashes
 * and wall-clock jumps. Each seed uses only some kinds, since a fault that always happens hides those behind it.
 * Resolves once everything is healed and every node is running again.
 */
export async function injectFaults(simulation: Simulation, options: FaultOptions): Promise<void> {
  checkOptions('injectFaults', options, OPTIONS);
  const { nodes, durationMs, leaseMs, restart, services = [], wallJumpMs = 3_600_000, extra = [] } = options;
  const { random } = simulation;
  const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)] as T;
  const length = (): number => leaseMs * pick([0.1, 0.5, 1.2, 2, 5]) * random();
  const ends = [...nodes, ...services];
  const down = new Set<NodeId>();
  const revive = (id: NodeId): void => {
    if (down.delete(id)) restart?.(id);
  };

  const cut = (): void => {
    simulation.schedule(length(), simulation.cut(pick(ends), pick(ends), { oneWay: random() < 0.5 }));
  };
  const partition = (): void => {
    const side = random() < 0.6 ? [pick(nodes)] : ends.filter(() => random() < 0.5);
    const lengthMs = length();
    for (const a of side)
      for (const b of ends) if (!side.includes(b)) simulation.schedule(lengthMs, simulation.cut(a, b));
  };
  const pause = (): void => simulation.pause(pick(nodes), length());
  const jump = (): void => simulation.setWallOffset(pick(nodes), wallJumpMs * (2 * random() - 1));
  const crash = (): void => {
    const id = pick(nodes);
    if (!restart || down.has(id)) return;
    down.add(id);
    simulation.crash(id);
    simulation.schedule(length(), () => revive(id));
  };

  Object.assign(simulation.network, {
    loss: pick([0, 0, 0.01, 0.05, 0.25]),
    repeat: pick([0, 0.02, 0.2]),
    repeatWithinMs: durationMs,
    jitterMs: leaseMs * pick([0, 0.002, 0.02, 0.1]),
  });
  const kinds = [cut, partition, pause, jump, crash, ...extra].filter(() => random() < 0.65);
  const gapMs = leaseMs * pick([0.5, 1.5, 3]);
  const end = simulation.now + durationMs;
  while (simulation.now < end) {
    await simulation.sleep(Math.min(gapMs * random(), end - simulation.now) + 1e-6);
    if (kinds.length > 0 && simulation.now < end) pick(kinds)();
  }
  simulation.heal();
  for (const id of [...down]) revive(id);
}
