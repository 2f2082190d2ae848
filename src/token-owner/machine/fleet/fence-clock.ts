import type { Peer } from './peer.js';

/** Counted from 2024, so that a fence fits a signed 64-bit column until 2093. */
const ORIGIN_MS = 1_704_067_200_000;
const EPOCHS_PER_MS = 1024;
const FENCES_PER_EPOCH = 4096;

/**
 * Where fences come from. It reads the wall clock once, at the start; from then on it runs with the monotonic clock
 * and jumps forward to any peer's reading, so that the whole fleet shares it and a wall clock that jumps cannot move it.
 *
 * A fence is an owner's epoch and a holder's count. Each write token comes with a higher epoch than the one before, so
 * a holder can make fences for repeated writes without asking.
 */
export class FenceClock {
  #offsetMs = 0;
  #lastEpoch = 0;

  start(now: number, wallTime: number): void {
    this.#offsetMs = Math.max(0, wallTime - ORIGIN_MS) - now;
  }

  read(now: number): number {
    return Math.max(now + this.#offsetMs, (this.#lastEpoch + 1) / EPOCHS_PER_MS);
  }

  witness(now: number, reading: number): void {
    if (reading * EPOCHS_PER_MS < 2 ** 52) this.#offsetMs = Math.max(this.#offsetMs, reading - now);
  }

  nextEpoch(now: number): number {
    this.#lastEpoch = Math.ceil(this.read(now) * EPOCHS_PER_MS);
    return this.#lastEpoch;
  }

  /** Takes the epoch that came with a write token. */
  accept(owner: Peer, epoch: number): void {
    owner.fenceEpoch = epoch;
    owner.fencesUsed = 0;
    if (epoch < 2 ** 52) this.#lastEpoch = Math.max(this.#lastEpoch, epoch);
  }

  /** False when the holder must ask the owner again, for a new epoch. */
  hasFence(owner: Peer): boolean {
    return owner.fencesUsed < FENCES_PER_EPOCH;
  }

  nextFence(owner: Peer): bigint {
    return BigInt(owner.fenceEpoch) * BigInt(FENCES_PER_EPOCH) + BigInt(owner.fencesUsed++);
  }
}
