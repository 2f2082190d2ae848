import { stripVTControlCharacters } from 'node:util';
import type { Lines } from './lines.js';

/** One use of a key that a file shows. */
export interface TraceRequest {
  readonly key: string;
  readonly isWrite: boolean;
}

/** A way to read one file. */
export interface Reading {
  /** What the file is taken to be. */
  readonly description: string;
  /** Each row that is neither blank nor a comment. One with no requests counts as skipped. */
  readonly rows: AsyncIterable<{ line: number; requests: readonly TraceRequest[] }>;
  /** What the user should know of the rows read so far. */
  notes?(): string[];
}

/** The columns or fields that the user has named. */
export interface Columns {
  /** Where the keys are: a name, or in a table a number from 1. Default: the usual fields of a log. */
  keyColumn?: string;
  /** What tells a write from a read. Default: the usual fields of a log, or a column such as "method". */
  methodColumn?: string;
}

const WRITE = /^(POST|PUT|PATCH|DELETE|PURGE|write|set|del|insert|update)$/i;

/** The names under which servers log a request's method, in lower case. */
export const METHOD_NAMES = [
  ...['method', 'req.method', 'request.method', 'http.method', 'http.request.method', 'request_method', 'http_method'],
  ...[
    'httpmethod',
    'requestmethod',
    'httprequest.requestmethod',
    'clientrequestmethod',
    'cs-method',
    'meta.req.method',
  ],
  ...['verb', 'op', 'operation'],
];

/** The request for `key`, or none if it is empty or "-", as logs write for a missing value. */
export function requestFor(key: string | undefined, method = ''): TraceRequest[] {
  return key && key !== '-' ? [{ key, isWrite: isWrite(method) }] : [];
}

export function isWrite(method: string): boolean {
  return WRITE.test(method);
}

/** Reads a file of one row to a line. `parse` returns undefined for a comment. */
export async function* byLine(
  lines: Lines,
  parse: (text: string) => readonly TraceRequest[] | undefined,
): Reading['rows'] {
  let line = 0;
  for await (const text of lines.all) {
    line++;
    const requests = text.trim() === '' ? undefined : parse(text);
    if (requests) yield { line, requests };
  }
}

/** The lines by which to tell a file's format: the first that are not blank, trimmed. */
export function sampleOf(lines: Lines): string[] {
  return lines.sample.map((line) => line.trim()).filter((line) => line !== '');
}

export function shareOf<T>(items: readonly T[], matches: (item: T) => unknown): number {
  return items.filter(matches).length / Math.max(1, items.length);
}

/** Removes the escapes by which a program colours its output. They stay in a log that was redirected to a file. */
export function uncoloured(text: string): string {
  return text.includes('\x1b') ? stripVTControlCharacters(text) : text;
}
