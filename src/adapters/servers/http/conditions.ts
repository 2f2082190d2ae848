import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { FileInfo } from '../../../core/storage.js';
import { dateOf } from '../sending.js';

/** How to answer a request for one version of a file. */
export type Answer = { status: 304 | 412 | 416 } | { status: 200 | 206; start: number; end: number };

/** A version may hold any text, so it is hashed. The tag is the same on every edge. */
export function etagOf({ version, size }: FileInfo): string {
  return `"${createHash('sha256').update(`${size} ${version}`).digest('base64url').slice(0, 22)}"`;
}

/** Weighs conditions in the order of RFC 9110, section 13.2.2, and then the range. */
export function answerFor({ method, headers }: IncomingMessage, info: FileInfo): Answer {
  const etag = etagOf(info);
  // A file without a time meets no condition on dates: NaN compares false with everything.
  const modified = info.modifiedAt > 0 ? Date.parse(dateOf(info).toUTCString()) : Number.NaN;
  const date = (name: string): number => Date.parse(`${headers[name]}`);
  const lists = (tags: string): boolean => tags.split(',').some((tag) => ['*', etag].includes(tag.trim()));

  const match = headers['if-match'];
  if (match === undefined ? modified > date('if-unmodified-since') : !lists(match)) return { status: 412 };
  const noneMatch = headers['if-none-match']?.replaceAll('W/', '');
  if (noneMatch === undefined ? modified <= date('if-modified-since') : lists(noneMatch)) return { status: 304 };

  const ifRange = headers['if-range'];
  const current =
    ifRange === undefined || ifRange === etag || (!ifRange.includes('"') && date('if-range') === modified);
  const range = method === 'GET' && current ? rangeOf(headers.range, info.size) : undefined;
  return range ?? { status: 200, start: 0, end: info.size };
}

/** Undefined for a header that is malformed or has several ranges, which a server may answer with the whole file. */
function rangeOf(header: string | undefined, size: number): Answer | undefined {
  const [, first, last] = /^bytes=\s*(\d*)-(\d*)$/i.exec(header ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return undefined;
  const start = first ? Number(first) : Math.max(0, size - Number(last));
  const end = first && last ? Math.min(size, Number(last) + 1) : size;
  return start < end ? { status: 206, start, end } : { status: 416 };
}
