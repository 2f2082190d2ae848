import type { Clock, Transport } from '../core/adapters.js';
import { soon } from './soon.js';

/** A turn of the event loop that gave this many messages probably has more input right behind it. */
const BUSY_MESSAGES = 3;
/** A busy node goes on gathering for no longer than this. */
const MAX_GATHER_MS = 1;
/** With this many messages for one peer, a larger frame saves little, and the peer could already be working on them. */
const FULL_BATCH = 32;

/**
 * Decides when a node's queued messages leave. Without `Transport.defer`, that is always in the next microtask.
 *
 * With it, frames are costly, so the messages of a turn of the event loop share them, and a busy node takes further turns
 * before it sends. But a message that is alone has nothing to wait for, and neither has a full batch.
 */
export class FlushTiming {
  readonly #transport: Transport;
  readonly #clock: Clock;
  readonly #flush: () => void;
  #inMicrotask = false;
  #deferred = false;
  #deferredAt = 0;
  /** Messages since the last flush, or since the last turn in which the node chose to go on gathering. */
  #newMessages = 0;

  constructor(transport: Transport, clock: Clock, flush: () => void) {
    this.#transport = transport;
    this.#clock = clock;
    this.#flush = flush;
  }

  /** Whether a flush is certain to follow. */
  get pending(): boolean {
    return this.#deferred || this.#inMicrotask;
  }

  /** Asks for a flush that is in no hurry. */
  request(now: number): void {
    if (this.pending) return;
    if (!this.#transport.defer) this.#soon();
    else {
      this.#deferred = true;
      this.#deferredAt = now;
      this.#transport.defer(this.#afterTurn);
    }
  }

  /**
   * A message has been queued, which makes `batch` for its peer. `quiet` says that the node has at most one call waiting.
   * Returns whether the caller should flush as soon as its step is over.
   */
  onMessage(now: number, batch: number, quiet: boolean): boolean {
    if (++this.#newMessages === 1 && quiet) this.#soon();
    else this.request(now);
    return batch === FULL_BATCH && this.#transport.defer !== undefined;
  }

  #soon(): void {
    if (this.#inMicrotask) return;
    this.#inMicrotask = true;
    soon(this.#afterMicrotask);
  }

  readonly #afterMicrotask = (): void => {
    this.#inMicrotask = false;
    if (this.#transport.defer && this.#newMessages >= BUSY_MESSAGES) this.request(this.#clock.now());
    else this.#flushNow();
  };

  readonly #afterTurn = (): void => {
    if (this.#newMessages >= BUSY_MESSAGES && this.#clock.now() - this.#deferredAt < MAX_GATHER_MS) {
      this.#newMessages = 0;
      this.#transport.defer?.(this.#afterTurn);
    } else {
      this.#deferred = false;
      this.#flushNow();
    }
  };

  #flushNow(): void {
    this.#newMessages = 0;
    this.#flush();
  }
}
