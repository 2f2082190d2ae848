import type { NodeId } from './adapters.js';
import { checkNumber, checkText, invalid } from './arguments.js';
import { KIND_SEPARATOR } from './peer.js';

export const MAX_ID_LENGTH = 256;
const DEFAULT_LEASE_MS = 5000;
const MAX_LEASE_MS = 24 * 3_600_000;

/** The two times that every protocol has. */
export interface Timing {
  readonly leaseMs: number;
  readonly timeoutMs: number;
}

/** Gives a facade and a bare machine the same defaults. */
export function checkTiming(settings: Partial<Timing>): Timing {
  const leaseMs = checkNumber('leaseMs', settings.leaseMs ?? DEFAULT_LEASE_MS, 1, MAX_LEASE_MS);
  return { leaseMs, timeoutMs: checkNumber('timeoutMs', settings.timeoutMs ?? 3 * leaseMs, 1) };
}

export function checkNodeId(name: string, value: unknown): NodeId {
  const id = checkText(name, value, MAX_ID_LENGTH);
  if (id.includes(KIND_SEPARATOR)) throw invalid(name, 'free of NUL characters', id);
  return id;
}
