import { Fifo } from '../../core/fifo.js';
import type { BaseTransport } from './base.js';
import { costOf, SendBudget } from './send-budget.js';

/** The frames that wait for a connection to open or drain. */
export class Backlog {
  readonly #frames = new Fifo<Uint8Array>();
  readonly #transport: BaseTransport;
  readonly #budget: SendBudget;

  constructor(destination: string, transport: BaseTransport) {
    this.#transport = transport;
    this.#budget = new SendBudget(destination, (problem) => transport.report(problem));
  }

  get empty(): boolean {
    return this.#frames.length === 0;
  }

  /** Returns false, and does not keep the frame, if the send budget is used up. */
  push(frame: Uint8Array): boolean {
    if (!this.#budget.take(costOf(frame))) return false;
    this.#frames.push(frame);
    return true;
  }

  shift(): Uint8Array | undefined {
    const frame = this.#frames.shift();
    if (frame) this.#budget.give(costOf(frame));
    return frame;
  }

  discard(): void {
    while (this.shift()) this.#transport.drop();
  }
}
