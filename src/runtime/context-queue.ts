import PQueue from 'p-queue';
import { bindContext } from './call-context.js';

/**
 * Runs a limited number of operations at a time, each in the async context in which it was added. A plain queue starts
 * a waiting operation when another ends, and so in the context of that other, which may be another tenant's call.
 */
export class ContextQueue {
  readonly #queue: PQueue;

  constructor(concurrency: number) {
    this.#queue = new PQueue({ concurrency });
  }

  add<T>(operation: () => Promise<T>): Promise<T> {
    return this.#queue.add(bindContext(operation));
  }
}
