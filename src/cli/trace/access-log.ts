import type { Lines } from './lines.js';
import { byLine, type Reading, requestFor, type TraceRequest, uncoloured } from './reading.js';

/** The time and the quoted request that Apache's and nginx's usual formats share, whatever surrounds them. */
const COMMON_ENTRY = /\[\d[^\]]{9,40}\] "(.*?)" \d{3}\b/;
const QUOTED_REQUEST = /^([A-Z-]+) (.+?)(?: HTTP\/[\d.]+)?$/;

/** A method and its target anywhere in a line, as morgan, Rails, Gin, HAProxy and load balancers write them. */
const BARE_REQUEST = /(?:^|[\s"'[(])(GET|HEAD|OPTIONS|POST|PUT|PATCH|DELETE|PURGE) +\\?"?((?:\/|https?:\/\/)[^\s"\\]*)/;
/** Koa and Hono log each request twice: with "<--" as it arrives, and like this as it leaves. */
const RESPONSE_LINE = /(^|\s)(-->|xxx|-x-) [A-Z]+ /;

export function isCommonLogLine(line: string): boolean {
  return COMMON_ENTRY.test(line);
}

/** The request in a line of a web server's log. None for a line that is no request, such as a failed TLS handshake. */
export function requestInLine(line: string): TraceRequest[] {
  const text = uncoloured(line);
  const quoted = COMMON_ENTRY.exec(text)?.[1];
  const [, method, target] = (quoted === undefined ? BARE_REQUEST.exec(text) : QUOTED_REQUEST.exec(quoted)) ?? [];
  return requestFor(target, method);
}

/** A cell or field may hold a whole request line, as nginx's $request does, or a whole line of another log. */
export function requestInCell(value: string): TraceRequest[] {
  return value.includes(' ') ? requestInLine(value) : [];
}

export function readAccessLog(lines: Lines): Reading {
  const parse = (line: string): TraceRequest[] | undefined => {
    const requests = requestInLine(line);
    return requests.length > 0 && RESPONSE_LINE.test(uncoloured(line)) ? undefined : requests;
  };
  return { description: 'an access log', rows: byLine(lines, parse) };
}
