import { CoveyError, reasonOf } from '../../core/errors.js';

const REFUSED = /^(NOAUTH|NOPERM|WRONGPASS)|can't (run|access)/;
const TLS_FAILURE = /certificate|SSL routines/i;

/** What to do about an error, by the text that Redis or its client gives. The first match counts. */
const ADVICE: readonly (readonly [RegExp, string])[] = [
  [REFUSED, "Check the client's credentials and its ACL."],
  [TLS_FAILURE, "Check the client's TLS options and the server's certificate."],
  [/\bOOM\b/, 'It is at maxmemory and can evict nothing. Free some memory, or raise the limit.'],
  [/\bMISCONF\b/, 'It refuses writes because it cannot save to its disk.'],
  [/\bNOREPLICAS\b/, 'It refuses writes until min-replicas-to-write replicas are back.'],
  [/\b(READONLY|MASTERDOWN)\b/, 'The client is connected to a replica. Connect it to the primary.'],
  [/^LOADING/, 'It is starting, and will answer when its data is loaded.'],
  [/^BUSY/, "Another client's script is holding it up."],
  [/^STALE/, 'The swap was not made this time, and a cache tries again by itself.'],
  [/^MOVED/, "The server is part of a Redis Cluster. Use your library's cluster client."],
  [/unknown command/, 'The server, or a proxy in front of it, has this command turned off.'],
  [/subscriber mode|in this context/, 'Give Covey a client that has no subscriptions of its own.'],
  [/max number of clients/, 'Raise its maxclients.'],
  [/client is closed|Connection is closed/, 'The client is not connected, was closed, or has given up reconnecting.'],
];

export function redisProblem(action: string, cause: unknown): CoveyError {
  if (cause instanceof CoveyError) return cause;
  // When a name has several addresses and all refuse, Node's error has no message of its own.
  const reason = reasonOf(cause instanceof AggregateError && !cause.message ? cause.errors[0] : cause);
  const advice = ADVICE.find(([pattern]) => pattern.test(reason))?.[1] ?? 'Check that it is running and within reach.';
  const code = REFUSED.test(reason) || TLS_FAILURE.test(reason) ? 'FORBIDDEN' : 'UNAVAILABLE';
  return new CoveyError(code, `Redis could not ${action} (${reason}). ${advice}`, { cause });
}
