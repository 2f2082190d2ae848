import { isCommonLogLine, readAccessLog, requestInLine } from './access-log.js';
import { explainFieldLog, readFieldLog } from './field-log.js';
import { doubtAboutKeys, looksLikeLogLine, notesOnWordyKeys, readKeyList } from './key-list.js';
import { badFile, type Lines, openLines, withLongSample } from './lines.js';
import { type Columns, type Reading, sampleOf, shareOf, type TraceRequest } from './reading.js';
import { isMonitorLine, readMonitor } from './redis-monitor.js';
import { readTable, tableShapeOf } from './table.js';

export const TRACE_FORMATS = ['keys', 'log'] as const;

const AFTER_TARGET = /^ (HTTP\/|\S*[1-5]\d\d\b)/;

export interface TraceOptions extends Columns {
  /** Default: told from the first lines. */
  format?: (typeof TRACE_FORMATS)[number];
}

interface LineCount {
  count: number;
  firstLine: number;
}

/** What a file asks for, in order. Read either `requests` or `keys`, once. */
interface Trace {
  /** What the file was taken to be. */
  readonly description: string;
  readonly requests: AsyncIterable<TraceRequest>;
  readonly keys: AsyncIterable<string>;
  /** Counts the lines read so far that were not blank but had no request. */
  readonly skipped: LineCount;
  /** What the user should know of the lines read so far. */
  notes(): string[];
  /** Needed only if the file is not read to its end. */
  close(): void;
}

/** Streams a list of keys, a table or a log. Where the file could be read in two ways, it rejects. */
export async function openTrace(file: string, options: TraceOptions = {}): Promise<Trace> {
  const lines = await openLines(file);
  try {
    return traceOf(lines, await chooseOrLookFurther(lines, options), options);
  } catch (error) {
    lines.close();
    throw error;
  }
}

function traceOf(lines: Lines, reading: Reading, { format }: TraceOptions): Trace {
  const { description } = reading;
  const skipped = { count: 0, firstLine: 0 };
  // The format is told from the first lines, so a log further down, or inside a column, would otherwise pass for keys.
  const suspect = { count: 0, firstLine: 0 };
  const count = (tally: LineCount, line: number): void => {
    if (tally.count++ === 0) tally.firstLine = line;
  };
  async function* requests(): AsyncGenerator<TraceRequest> {
    let found = false;
    for await (const { line, requests } of reading.rows) {
      if (requests[0]) found = true;
      else count(skipped, line);
      if (requests[0] && format !== 'keys' && looksLikeLogLine(requests[0].key)) count(suspect, line);
      for (const request of requests) yield request;
    }
    if (!found) throw badFile(lines.name, `holds no requests when read as ${description}`);
  }
  async function* keys(): AsyncGenerator<string> {
    for await (const { key } of requests()) yield key;
  }
  const note = ({ count, firstLine }: LineCount, text: (lines: string) => string): string[] =>
    count === 0 ? [] : [`${text(count === 1 ? '1 line' : `${count} lines`)}, starting at line ${firstLine}.`];
  const notes = (): string[] => [
    ...note(skipped, (some) => `Skipped ${some} with no key`),
    ...note(suspect, (some) => `In ${some}, what was taken for a key looks like a whole line of a log`),
    ...(reading.notes?.() ?? []),
  ];
  return { description, requests: requests(), keys: keys(), skipped, notes, close: lines.close };
}

/** An application may log hundreds of lines as it starts, before its first request. */
async function chooseOrLookFurther(lines: Lines, options: TraceOptions): Promise<Reading> {
  try {
    return choose(lines, options);
  } catch (refusal) {
    if (!explainFieldLog(lines, options) && !sampleOf(lines).some(looksLikeLogLine)) throw refusal;
    const longer = await withLongSample(lines);
    if (longer.sample.length === lines.sample.length) throw refusal;
    const named = (options.keyColumn ?? options.methodColumn) !== undefined;
    const log = readFieldLog(longer, options) ?? (named ? undefined : readFromFirstRequest(longer));
    if (log) return log;
    throw refusal;
  }
}

/** Tells the format from the first request on, since the lines above it would outvote the requests. */
function readFromFirstRequest(lines: Lines): Reading | undefined {
  const first = lines.sample.findIndex((line) => requestInLine(line).length > 0);
  return first < 0 ? undefined : readLog({ ...lines, sample: lines.sample.slice(first) }, {});
}

function choose(lines: Lines, options: TraceOptions): Reading {
  const { keyColumn, methodColumn, format } = options;
  if (sampleOf(lines).length === 0) throw badFile(lines.name, 'is empty');
  if (format === 'keys') return readKeyList(lines);
  if (keyColumn !== undefined) return readByColumn(lines, keyColumn, options);
  const log = methodColumn === undefined ? readLog(lines, options) : readFieldLog(lines, options);
  if (log) return log;
  if (methodColumn !== undefined) throw badFile(lines.name, 'needs --key-column as well as --method-column');
  const doubt = explainFieldLog(lines, options) ?? doubtAboutKeys(lines);
  if (doubt) throw badFile(lines.name, `${doubt}. If each whole line is a key, add --format keys`);
  return { ...readKeyList(lines), notes: () => notesOnWordyKeys(lines) };
}

function readByColumn(lines: Lines, keyColumn: string, columns: Columns): Reading {
  const log = readFieldLog(lines, columns);
  if (log) return log;
  const problem = explainFieldLog(lines, columns);
  // The commas of JSON lines would pass for those of a table. A table's cells may hold JSON, but its rows do not start so.
  const isJson = shareOf(sampleOf(lines), (line) => line.startsWith('{')) > 0.5;
  if (problem && (isJson || !tableShapeOf(lines.sample))) throw badFile(lines.name, problem);
  return readTable(lines, keyColumn, columns.methodColumn);
}

/** Undefined if the file is not a log whose requests can be found. */
function readLog(lines: Lines, options: TraceOptions): Reading | undefined {
  const sample = sampleOf(lines);
  const forced = options.format === 'log';
  if (shareOf(sample, isMonitorLine) >= (forced ? Number.MIN_VALUE : 0.5)) return readMonitor(lines);
  if (shareOf(sample, isCommonLogLine) >= 0.5) return readAccessLog(lines);
  const byField = readFieldLog(lines, options);
  if (byField) return byField;
  // In the row "GET /a,200" of a table, the target would take in the cells after it. In a log, a status
  // or the protocol follows it.
  const delimiter = tableShapeOf(lines.sample)?.delimiter;
  const isRequest = (line: string): boolean =>
    requestInLine(line).some(
      ({ key }) => !delimiter || !key.includes(delimiter) || AFTER_TARGET.test(line.split(key)[1] ?? ''),
    );
  return forced || shareOf(sample, isRequest) >= 0.5 ? readAccessLog(lines) : undefined;
}
