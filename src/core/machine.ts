import type { NodeKind } from './peer.js';

/**
 * A protocol as a pure state machine. It does no I/O, starts no timer and makes no promise, so the same inputs at the
 * same times always give the same outputs.
 */
export interface Machine<Input, Output> {
  step(now: number, input: Input): readonly Output[];
  /** The time by which it wants the input `{ type: 'tick' }`. An early or extra tick does no harm. */
  readonly deadline: number | undefined;
  /** The kind of node that it is. Machines of other kinds address it as `peerOf(kind, id)`. */
  readonly kind?: NodeKind;
  /**
   * Throws if its state, between two steps, breaks a rule of the protocol. Returns how many conditions it checked.
   * It looks at the whole state, so only tests call it: the simulator and the workbench do, after every step.
   */
  checkInvariants?(now: number): number;
}

/** The sooner of two deadlines, either of which may be absent. */
export function earlier(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || (b !== undefined && b < a) ? b : a;
}
