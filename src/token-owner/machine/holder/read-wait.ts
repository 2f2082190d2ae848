// How long a reader with a loader waits for the fleet: the rule behind `readWaitMs`.
import type { Context } from '../fleet/context.js';
import type { KeyState, Reader } from './key-state.js';

export const isImpatient = <Job>({ job, patient }: Reader<Job>): boolean => job !== undefined && !patient;

/** Whether the fleet is already known to be too slow for this key, so that a new reader need not find that out again. */
export function isStalled<V, Job>(context: Context<V, Job>, { request, owner }: KeyState<V, Job>): boolean {
  // An owner that has just connected is about to be ready, however long it was silent before.
  const since = Math.max(context.silentSince(owner), owner?.connectedAt ?? Number.NEGATIVE_INFINITY);
  return request?.stalled === true || context.now >= since + context.config.patienceMs;
}

/** When a reader that began `since` then goes to its loader. */
export function giveUpAt<V, Job>(context: Context<V, Job>, state: KeyState<V, Job>, since: number): number {
  const { patienceMs, loadTimeoutMs, sweepGapMs } = context.config;
  // The wait for a running load does not count, but only one load's length of it: several could follow each other.
  const at = Math.min(Math.max(since, state.loadSeenAt ?? since), since + loadTimeoutMs) + patienceMs;
  // If the time ran out while this process was not running, the answer is probably waiting to be read.
  const { from, to } = context.lastPause;
  return at > from && at <= to ? to + sweepGapMs : at;
}
