import { CoveyError } from '../../core/errors.js';
import { within } from '../../runtime/timeout.js';

/** How long a call to a membership engine waits by default. */
export const ENGINE_TIMEOUT_MS = 5000;

interface Deadline {
  timeoutMs: number;
  /** How the timeout error names the server. */
  server: string;
  advice?: string;
  signal?: AbortSignal | undefined;
}

/** Waits for a server's answer, and blames the server if none comes in time. */
export function askServer<T>(deadline: Deadline, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const { timeoutMs, server, signal, advice = 'Check that it is running and within reach.' } = deadline;
  const timeout = (): CoveyError =>
    new CoveyError('UNAVAILABLE', `${server} did not answer within ${timeoutMs} ms. ${advice}`);
  return within({ limitMs: timeoutMs, signal, timeout }, work);
}
