import type { Clock, NodeId, NodeOptions, Transport } from '../core/adapters.js';
import { checkFunction, checkInteger, checkMethods, checkNumber, checkText, invalid } from '../core/arguments.js';
import { KIND_SEPARATOR } from '../core/peer.js';
import { MIN_FRAME_BYTES } from '../link/limits.js';
import { systemClock } from './system-clock.js';

const MAX_ID_LENGTH = 256;
const MAX_NAME_LENGTH = 100;
const HOUR_MS = 3_600_000;

/** The names in `NodeOptions`, for `checkOptions`. */
export const NODE_OPTIONS = ['transport', 'clock', 'random', 'name', 'leaseMs', 'timeoutMs'] as const;

/** `NodeOptions`, checked and with their defaults. */
export interface NodeSettings {
  readonly id: NodeId;
  readonly transport: Transport;
  readonly clock: Clock;
  readonly random: () => number;
  readonly name: string;
  readonly leaseMs: number;
  readonly timeoutMs: number;
}

export function checkNodeId(name: string, value: unknown): NodeId {
  const id = checkText(name, value, MAX_ID_LENGTH);
  if (id.includes(KIND_SEPARATOR)) throw invalid(name, 'free of NUL characters', id);
  return id;
}

export function nodeSettings(options: NodeOptions): NodeSettings {
  const transport = checkMethods('transport', options.transport, ['send', 'listen']);
  if (transport.maxFrameBytes !== undefined && transport.maxFrameBytes !== Number.POSITIVE_INFINITY) {
    checkInteger('transport.maxFrameBytes', transport.maxFrameBytes, MIN_FRAME_BYTES);
  }
  const leaseMs = checkNumber('leaseMs', options.leaseMs ?? 5000, 1, 24 * HOUR_MS);
  return {
    id: checkNodeId('transport.id', transport.id),
    transport,
    clock: checkMethods('clock', options.clock ?? systemClock, ['now', 'wallTime', 'setTimer']),
    random: checkFunction('random', options.random ?? Math.random),
    name: checkText('name', options.name ?? 'default', MAX_NAME_LENGTH),
    leaseMs,
    timeoutMs: checkNumber('timeoutMs', options.timeoutMs ?? 3 * leaseMs, 1),
  };
}

/** The transport of a node that has no peers. */
export function solitaryTransport(): Transport {
  return { id: 'local', send: () => undefined, listen: () => () => undefined };
}
