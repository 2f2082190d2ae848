import type { ServedRequest } from '../../adapters/servers/settings.js';
import { reasonOf } from '../../core/errors.js';
import type { MountStatus } from '../../demand-delivery/index.js';

/** How much output may be buffered for a reader that has stopped reading. Further lines are dropped. */
const MAX_UNWRITTEN_BYTES = 4 * 1024 * 1024;
const REPEAT_AFTER_MS = 60_000;
const MAX_RECENT_WARNINGS = 1024;

/** Writes one line: the time, a topic and a text. Control characters are escaped, so no name can forge a line. */
export function log(topic: string, text: string): void {
  if (process.stdout.writableLength > MAX_UNWRITTEN_BYTES) return;
  const safe = text.replace(
    /[\p{Cc}\u2028\u2029]/gu,
    (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  process.stdout.write(`${new Date().toISOString()} ${topic} ${safe}\n`);
}

/** Logs a warning unless it has been logged within the last minute, for trouble that recurs at every retry. */
export function recurringWarnings(): (text: string) => void {
  const logged = new Set<string>();
  return (text) => {
    if (logged.has(text)) return;
    log('warning', text);
    if (logged.size >= MAX_RECENT_WARNINGS) return;
    logged.add(text);
    setTimeout(() => logged.delete(text), REPEAT_AFTER_MS).unref();
  };
}

export function describeRequest({ address, user, method, path, status, bytes, error }: ServedRequest): string {
  const who = user === undefined ? '-' : JSON.stringify(user);
  const line = `${address} ${who} ${method} ${JSON.stringify(path)} ${status} ${bytes}`;
  return error === undefined ? line : `${line} ${reasonOf(error)}`;
}

export function describeCounters(counters: object): string {
  const shown = (value: unknown): string => `${value ?? ''}` || '-';
  return Object.entries(counters)
    .map(([name, value]) => `${name}=${shown(value)}`)
    .join(' ');
}

export function describeMount({ path, state, failures, progress }: MountStatus): string {
  return `mount ${path} ${describeCounters({ state, failures, ...progress })}`;
}
