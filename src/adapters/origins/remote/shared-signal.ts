import { setMaxListeners } from 'node:events';
import type { Cancel } from '../../../core/adapters.js';

/** Listens to a caller's signal. A walk has many requests under one signal, which Node would report as a leak. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): Cancel {
  if (signal) setMaxListeners(Number.MAX_SAFE_INTEGER, signal);
  signal?.addEventListener('abort', listener);
  return () => signal?.removeEventListener('abort', listener);
}
