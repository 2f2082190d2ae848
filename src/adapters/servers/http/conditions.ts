import { createHash } from 'node:crypto';
import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import type { FileInfo } from '../../../core/storage.js';
import { parseHttpDate } from '../../shared/http-dates.js';
import { dateOf } from '../sending.js';

/** How to answer a request for one version of a file. */
export type Answer = { status: 304 | 412 | 416 } | { status: 200 | 206; start: number; end: number };

/** A version may hold any text, so it is hashed. The tag is the same on every edge. */
function etagOf({ version, size }: FileInfo): string {
  return `"${createHash('sha256').update(`${size} ${version}`).digest('base64url').slice(0, 22)}"`;
}

/** Last-Modified is never later than Date (RFC 9110, section 8.8.2.1), so both are taken from one reading of the clock. */
export function validatorsOf(info: FileInfo): OutgoingHttpHeaders {
  const now = new Date();
  const modified = dateOf(info) < now ? dateOf(info) : now;
  return {
    date: now.toUTCString(),
    ...(!info.provisional && { etag: etagOf(info) }),
    ...(info.modifiedAt > 0 && { 'last-modified': modified.toUTCString() }),
  };
}

/** Weighs conditions in the order of RFC 9110, section 13.2.2, and then the range. */
export function answerFor({ method, headers }: IncomingMessage, info: FileInfo): Answer {
  const etag = etagOf(info);
  // A file without a time meets no condition on dates: NaN compares false with everything.
  const modified = info.modifiedAt > 0 ? Date.parse(dateOf(info).toUTCString()) : Number.NaN;
  const date = (name: string): number => parseHttpDate(headers[name]?.toString());
  const lists = (tags: string): boolean => tags.split(',').some((tag) => ['*', etag].includes(tag.trim()));

  const match = headers['if-match'];
  if (match === undefined ? modified > date('if-unmodified-since') : !lists(match)) return { status: 412 };
  const noneMatch = headers['if-none-match']?.replaceAll('W/', '');
  if (noneMatch === undefined ? modified <= date('if-modified-since') : lists(noneMatch)) return { status: 304 };

  const ifRange = headers['if-range'];
  // A time is a strong validator only once its second is over (RFC 9110, section 8.8.2.2).
  const isSameTime = date('if-range') === modified && modified + 1000 <= Date.now();
  const current = ifRange === undefined || ifRange === etag || isSameTime;
  const range = method === 'GET' && current ? rangeOf(headers.range, info.size) : undefined;
  return range ?? { status: 200, start: 0, end: info.size };
}

/** Undefined for a header that is malformed or has several ranges, which a server may answer with the whole file. */
function rangeOf(header: string | undefined, size: number): Answer | undefined {
  const [, first, last] = /^bytes=[\s,]*(\d*)-(\d*)[\s,]*$/i.exec(header ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return undefined;
  // The last bytes of an empty file can be satisfied, but no Content-Range can name them (RFC 9110, section 14.1.1).
  if (size === 0 && !first && Number(last) > 0) return undefined;
  const start = first ? Number(first) : Math.max(0, size - Number(last));
  const end = first && last ? Math.min(size, Number(last) + 1) : size;
  return start < end ? { status: 206, start, end } : { status: 416 };
}
