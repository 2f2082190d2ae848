import type { Clock, NodeId, NodeOptions, Transport } from '../core/adapters.js';
import { checkFunction, checkInteger, checkMethods, checkText } from '../core/arguments.js';
import { checkNodeId, checkTiming, type Timing } from '../core/settings.js';
import { MIN_FRAME_BYTES } from '../link/limits.js';
import { systemClock } from './system-clock.js';

const MAX_NAME_LENGTH = 100;

/** The names in `NodeOptions`, for `checkOptions`. */
export const NODE_OPTIONS = ['transport', 'clock', 'random', 'name', 'leaseMs', 'timeoutMs'] as const;

/** `NodeOptions`, checked and with their defaults. */
export interface NodeSettings extends Timing {
  readonly id: NodeId;
  readonly transport: Transport;
  readonly clock: Clock;
  readonly random: () => number;
  readonly name: string;
  /** Names this start of the node: a whole number from 1 to 2^48. */
  readonly incarnation: number;
  /** Draws another such number, which no start of this node has drawn before. */
  nonce(): number;
}

export function nodeSettings(options: NodeOptions): NodeSettings {
  const transport = checkMethods('transport', options.transport, ['send', 'listen']);
  if (transport.maxFrameBytes !== undefined && transport.maxFrameBytes !== Number.POSITIVE_INFINITY) {
    checkInteger('transport.maxFrameBytes', transport.maxFrameBytes, MIN_FRAME_BYTES);
  }
  const timing = checkTiming(options);
  const id = checkNodeId('transport.id', transport.id);
  const clock = checkMethods('clock', options.clock ?? systemClock, ['now', 'wallTime', 'setTimer']);
  const random = checkFunction('random', options.random ?? Math.random);
  const name = checkText('name', options.name ?? 'default', MAX_NAME_LENGTH);
  const nonce = nonceSource(random, clock);
  return { ...timing, id, transport, clock, random, name, nonce, incarnation: nonce() };
}

/** 48-bit nonces. The wall clock and a counter keep them apart even if `random` repeats itself after a restart. */
function nonceSource(random: () => number, clock: Clock): () => number {
  // Spread out, because machines count their ids up from the incarnation, and two starts must not share any.
  let salt = (Math.floor(Math.abs(clock.wallTime())) % 2 ** 32 || 0) * 2 ** 16;
  const half = (): number => Math.floor(random() * 2 ** 24);
  return () => 1 + ((half() * 2 ** 24 + half() + salt++) % 2 ** 48);
}

/** The transport of a node that has no peers. */
export function solitaryTransport(): Transport {
  return { id: 'local', send: () => undefined, listen: () => () => undefined };
}
