import { CoveyError } from '../../core/errors.js';
import { systemClock } from '../../runtime/system-clock.js';

/** How long a call to a membership engine waits by default. */
export const ENGINE_TIMEOUT_MS = 5000;

interface Deadline {
  timeoutMs: number;
  /** Who is being waited for. */
  server: string;
  advice?: string;
  signal?: AbortSignal | undefined;
}

/** Runs `work`, and rejects as soon as the caller gives up or the time runs out, whether or not `work` notices. */
export async function within<T>(deadline: Deadline, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const { timeoutMs, server, signal, advice = 'Check that it is running and within reach.' } = deadline;
  signal?.throwIfAborted();
  const controller = new AbortController();
  const ended = new Promise<never>((_, reject) => {
    controller.signal.addEventListener('abort', () => reject(controller.signal.reason));
  });
  const giveUp = (): void => controller.abort(signal?.reason);
  signal?.addEventListener('abort', giveUp);
  const cancel = systemClock.setTimer(timeoutMs, () => {
    controller.abort(new CoveyError('UNAVAILABLE', `${server} did not answer within ${timeoutMs} ms. ${advice}`));
  });
  try {
    return await Promise.race([ended, work(controller.signal)]);
  } finally {
    cancel();
    signal?.removeEventListener('abort', giveUp);
  }
}

/** Waits until `work` settles, either way, but no longer than `limitMs`. */
export function atMost(limitMs: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const cancel = systemClock.setTimer(limitMs, resolve);
    const finish = (): void => {
      cancel();
      resolve();
    };
    work.then(finish, finish);
  });
}
