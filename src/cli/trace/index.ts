import { show } from '../../core/errors.js';
import { badFile, type Lines, openLines } from './lines.js';
import { describeShape, readColumns, shapesOf } from './table.js';

export const TRACE_FORMATS = ['keys', 'log'] as const;

/** The time and the quoted request that Apache's and nginx's usual formats share, whatever surrounds them. */
const LOG_ENTRY = /\[\d[^\]]{9,40}\] "(.*?)" \d{3}\b/;
const REQUEST = /^[A-Z-]+ (.+?)(?: HTTP\/[\d.]+)?$/;
/** The first line of an indented JSON document, or of an array of objects. */
const JSON_OPENING = /^(?:[[{]$|\[\s*\{)/;
const LOOKS_LIKE_JSON = 'looks like JSON. Extract the keys from it, one to a line';

export interface TraceOptions {
  /** Makes the file a table: the name of the column that holds the keys, or its number from 1. */
  keyColumn?: string;
  /** Default: told from the first lines. */
  format?: (typeof TRACE_FORMATS)[number];
}

/** The keys that a file asks for, in order. */
interface Trace {
  /** What the file was taken to be. */
  readonly description: string;
  readonly keys: AsyncIterable<string>;
  /** Counts the lines read so far that were not blank but had no key. */
  readonly skipped: { count: number; firstLine: number };
  /** Needed only if `keys` is not read to its end. */
  close(): void;
}

interface Reading {
  description: string;
  rows: AsyncIterable<{ line: number; cells: string[] }>;
}

/** Streams a list of keys, a table or an access log. Where the file could be read in two ways, it rejects. */
export async function openTrace(file: string, options: TraceOptions = {}): Promise<Trace> {
  const lines = await openLines(file);
  const skipped = { count: 0, firstLine: 0 };
  async function* keysOf({ description, rows }: Reading): AsyncGenerator<string> {
    let found = false;
    for await (const { line, cells } of rows) {
      if (cells[0]) {
        found = true;
        yield cells[0];
      } else if (skipped.count++ === 0) skipped.firstLine = line;
    }
    if (!found) throw badFile(lines.name, `holds no requests when read as ${description}`);
  }
  try {
    const reading = choose(lines, options);
    return { description: reading.description, keys: keysOf(reading), skipped, close: lines.close };
  } catch (error) {
    lines.close();
    throw error;
  }
}

function choose(lines: Lines, { keyColumn, format }: TraceOptions): Reading {
  const sample = lines.sample.map((line) => line.trim()).filter((line) => line !== '');
  if (sample.length === 0) throw badFile(lines.name, 'is empty');
  if (keyColumn !== undefined) return readColumns(lines, [keyColumn]);
  const isLog =
    format === 'log' || (!format && 2 * sample.filter((line) => LOG_ENTRY.test(line)).length >= sample.length);
  if (isLog) return { description: 'an access log', rows: byLine(lines, targetOf) };
  const doubt = format ? undefined : doubtAboutKeys(lines, sample);
  if (doubt) throw badFile(lines.name, `${doubt}. If each whole line is a key, add --format keys`);
  return { description: 'one key a line', rows: byLine(lines, (line) => line) };
}

/**
 * Says why the file may not be one key a line. Almost any text can be read that way, and would give plausible figures.
 */
function doubtAboutKeys(lines: Lines, [first = '', ...rest]: string[]): string | undefined {
  if (JSON_OPENING.test(first) || (rest.length === 0 && /^[[{]".*[\]}]$/.test(first))) return LOOKS_LIKE_JSON;
  if (rest.length === 0) return undefined;
  const most = (pattern: RegExp): boolean => rest.filter((line) => pattern.test(line)).length >= 0.8 * rest.length;
  if (most(/^\{".*\},?$/)) return LOOKS_LIKE_JSON;
  if (most(/\b(GET|HEAD|POST) .* HTTP\/\d/))
    return 'looks like a log in neither the common nor the combined format. Extract the keys from it';
  // Bars are common within keys, so they raise no doubt.
  const table = shapesOf(lines.sample).find(
    ({ delimiter, width, share }) => delimiter !== '|' && width > 1 && share > 0.6,
  );
  if (table) return `looks like ${describeShape(table)}. Name the column of keys with --key-column`;
  if (most(/^\d[\d.:/TZ+-]* +\S/))
    return 'looks like columns separated by spaces. Extract the column of keys, for example with awk';
  const standsOut =
    (/\s/.test(first) && !rest.some((line) => /\s/.test(line))) ||
    (/^\p{L}+$/u.test(first) && rest.every((line) => /[\d/]/.test(line)));
  if (standsOut && rest.length >= 5)
    return `begins with ${show(first)}, which looks like a title or header. Remove it, or name the header with --key-column`;
  return undefined;
}

/** The URL that a log line asks for. Empty for a line that is no request, such as a failed TLS handshake. */
function targetOf(line: string): string {
  return REQUEST.exec(LOG_ENTRY.exec(line)?.[1] ?? '')?.[1] ?? '';
}

async function* byLine(lines: Lines, keyOf: (line: string) => string): Reading['rows'] {
  let line = 0;
  for await (const text of lines.all) {
    line++;
    if (text.trim() !== '') yield { line, cells: [keyOf(text.trim())] };
  }
}
