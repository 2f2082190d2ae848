import type { IncomingHttpHeaders } from 'node:http';
import type { FileInfo } from '../../../core/storage.js';
import { parseHttpDate } from '../../shared/http-dates.js';

/** RFC 9111, section 1.2.2. */
const MAX_SECONDS = 2 ** 31;

/** What a reply allows a shared cache, by RFC 9111, sections 4.2 and 5.2.2. Undefined if it says nothing. */
export function freshnessOf(headers: IncomingHttpHeaders): FileInfo['freshness'] {
  const directives = directivesOf(headers);
  // With a list of field names, these two directives speak only of those fields.
  const has = (name: string): boolean => directives.get(name) === '';
  if (has('no-store') || has('private')) return { lifetimeMs: 0, mustRevalidate: true, noStore: true };
  if (has('no-cache')) return { lifetimeMs: 0, mustRevalidate: true };
  const mustRevalidate = has('must-revalidate') || has('proxy-revalidate') || directives.has('s-maxage');
  const maxAge = directives.get('s-maxage') ?? directives.get('max-age');
  if (maxAge === undefined && headers.expires === undefined) return mustRevalidate ? { mustRevalidate } : undefined;
  const sentAt = parseHttpDate(headers.date) || Date.now();
  // A lifetime that cannot be read has run out. Date is compared only with Expires, so a wrong clock does no harm.
  const totalMs = maxAge === undefined ? parseHttpDate(headers.expires) - sentAt || 0 : millisecondsOf(maxAge);
  return { lifetimeMs: Math.max(0, totalMs - millisecondsOf(headers.age?.split(',')[0] ?? '')), mustRevalidate };
}

/** The arguments of Cache-Control's directives by name; empty for one that has none. The first of a name counts. */
export function directivesOf(headers: IncomingHttpHeaders): Map<string, string> {
  const directives = new Map<string, string>();
  const found = (headers['cache-control'] ?? '').matchAll(/([\w-]+)(?:=(?:"([^"]*)"|([^,\s]*)))?/g);
  for (const [, name = '', quoted, plain] of found) {
    if (!directives.has(name.toLowerCase())) directives.set(name.toLowerCase(), quoted ?? plain ?? '');
  }
  return directives;
}

function millisecondsOf(seconds: string): number {
  return /^\d+$/.test(seconds.trim()) ? 1000 * Math.min(Number(seconds), MAX_SECONDS) : 0;
}
