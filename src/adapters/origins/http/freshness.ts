import type { IncomingHttpHeaders } from 'node:http';
import type { FileInfo } from '../../../core/storage.js';
import { parseHttpDate } from '../../shared/http-dates.js';
import type { Hop } from './client.js';

/** RFC 9111, section 1.2.2. */
const MAX_SECONDS = 2 ** 31;
/** Behind a temporary redirect that has no lifetime, a longer one than this gives way to the mount's own. */
const MAX_BORROWED_MS = 60_000;

/**
 * What a reply allows for the URL that redirected to it. "latest.zip" may lead to "1.0.zip", which is good for a year, and
 * to "1.1.zip" tomorrow. A redirect's "no-store" speaks of the signed URL in it, so the file may still be kept.
 */
export function freshnessAfter(hops: readonly Hop[], headers: IncomingHttpHeaders): FileInfo['freshness'] {
  const own = freshnessOf(headers);
  if (hops.length === 0) return own;
  const { lifetimeMs: ownMs, ...rules } = own ?? {};
  const links = [
    { lifetimeMs: ownMs, isLasting: false },
    ...hops.map((hop) => ({ lifetimeMs: freshnessOf(hop.headers)?.lifetimeMs, isLasting: hop.isPermanent })),
  ];
  const lifetimeMs = Math.min(...links.map((link) => link.lifetimeMs ?? Number.POSITIVE_INFINITY));
  const isOpen = links.some((link) => link.lifetimeMs === undefined && !link.isLasting);
  return isOpen && lifetimeMs > MAX_BORROWED_MS ? own && rules : { ...rules, lifetimeMs };
}

/** What a reply allows a shared cache, by RFC 9111, sections 4.2 and 5.2.2. Undefined if it says nothing. */
export function freshnessOf(headers: IncomingHttpHeaders): FileInfo['freshness'] {
  const directives = directivesOf(headers);
  // With a list of field names, these two directives speak only of those fields.
  const has = (name: string): boolean => directives.get(name) === '';
  if (has('no-store') || has('private')) return { lifetimeMs: 0, mustRevalidate: true, noStore: true };
  // No later request matches a reply that varies by "*" (section 4.1).
  if (has('no-cache') || /(^|,)\s*\*\s*(,|$)/.test(headers.vary ?? '')) return { lifetimeMs: 0, mustRevalidate: true };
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
