import { CoveyError } from '../../core/errors.js';

/** The most that a transport holds for one slow peer or broker. */
export const MAX_QUEUED_BYTES = 8 * 2 ** 20;

/** What a queue spends on a frame besides its bytes. Without it, tiny frames would escape the limit. */
const FRAME_OVERHEAD_BYTES = 256;

export function costOf(frame: { readonly length: number }): number {
  return frame.length + FRAME_OVERHEAD_BYTES;
}

/**
 * Limits the bytes that wait for one destination. It reports being full once, and again only after draining to half.
 */
export class SendBudget {
  readonly #destination: string;
  readonly #report: (problem: CoveyError) => void;
  #usedBytes = 0;
  #reported = false;

  constructor(destination: string, report: (problem: CoveyError) => void) {
    this.#destination = destination;
    this.#report = report;
  }

  take(bytes: number): boolean {
    if (this.#usedBytes + bytes <= MAX_QUEUED_BYTES) {
      this.#usedBytes += bytes;
      return true;
    }
    if (this.#reported) return false;
    this.#reported = true;
    const text = `${this.#usedBytes} bytes are waiting for ${this.#destination}. Frames are dropped until it catches up.`;
    this.#report(new CoveyError('OVERLOADED', text));
    return false;
  }

  give(bytes: number): void {
    this.#usedBytes = Math.max(0, this.#usedBytes - bytes);
    if (this.#usedBytes < MAX_QUEUED_BYTES / 2) this.#reported = false;
  }
}
