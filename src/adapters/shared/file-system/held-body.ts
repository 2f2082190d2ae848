import { onAbort } from '../../../runtime/timeout.js';

const abandoned = new FinalizationRegistry<() => Promise<void>>((release) => void release());

/**
 * A body that holds a file or connection open. `close` is called once: at the end, on an error, when `signal` aborts,
 * when the reader ends the iterator, or when the body is garbage collected. A generator's `finally` would not do, since
 * it never runs for a body that was not started. Give no `close` if nothing is open: a body that is registered for
 * finalization survives every minor collection.
 */
export function heldBody(
  chunks: AsyncIterator<Uint8Array>,
  close: (() => Promise<void>) | undefined,
  signal: AbortSignal | undefined,
): AsyncIterableIterator<Uint8Array> {
  const release = close && releaser(close, signal);
  const body: AsyncIterableIterator<Uint8Array> = {
    [Symbol.asyncIterator]: () => body,
    async next() {
      try {
        signal?.throwIfAborted();
        const result = await chunks.next();
        if (result.done) await release?.();
        return result;
      } catch (error) {
        await release?.();
        throw signal?.aborted ? signal.reason : error;
      }
    },
    async return() {
      await chunks.return?.();
      await release?.();
      return { done: true, value: undefined };
    },
  };
  if (release) abandoned.register(body, release);
  return body;
}

// This is outside `heldBody` so that its closure does not refer to the body, which could then never be collected.
function releaser(close: () => Promise<void>, signal: AbortSignal | undefined): () => Promise<void> {
  let closing: Promise<void> | undefined;
  const release = (): Promise<void> => {
    stopListening();
    // Nothing is lost if a file that was only read fails to close.
    closing ??= close().catch(() => {});
    return closing;
  };
  const stopListening = onAbort(signal, () => void release());
  if (signal?.aborted) void release();
  return release;
}
