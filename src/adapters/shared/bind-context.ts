import { captureContext } from '../../runtime/call-context.js';

/**
 * Ties `work` to the current async context. Use it for whatever a queue or an event will start later: p-queue, for one,
 * would otherwise run a waiting task in the context of the task that finished before it.
 */
export function bindContext<T>(work: () => T): () => T {
  const context = captureContext();
  return () => context.runInAsyncScope(work);
}
