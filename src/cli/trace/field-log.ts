// Logs whose lines are records with named fields: JSON lines, logfmt and W3C.
import { show } from '../../core/errors.js';
import { requestInCell } from './access-log.js';
import { badFile, type Lines } from './lines.js';
import {
  byLine,
  type Columns,
  METHOD_NAMES,
  type Reading,
  requestFor,
  sampleOf,
  shareOf,
  type TraceRequest,
  uncoloured,
} from './reading.js';

/** One line's values by field. Names are in lower case, and those of nested fields are joined by dots. */
type LogRecord = ReadonlyMap<string, string>;

interface Syntax {
  readonly name: string;
  /** Makes a parser for one pass over a file. It gives undefined for a comment, and no fields for any other stray line. */
  parser(): (line: string) => LogRecord | undefined;
}

/** The names under which servers log a request's target, in lower case. Those with the query come first. */
const TARGET_NAMES = [
  ...[
    'req.originalurl',
    'req.url',
    'request.uri',
    'request.url',
    'request_uri',
    'requesturi',
    'http.target',
    'http.url',
  ],
  ...['url.original', 'httprequest.requesturl', 'clientrequesturi', 'requestpath', 'meta.req.url', 'cs-uri'],
  ...[
    'cs-uri-stem',
    'originalurl',
    'url',
    'uri',
    'path',
    'req.path',
    'request.path',
    'http.path',
    'url.path',
    'request',
  ],
];
/** The field that holds the query, for each target that is logged without it. */
const QUERY_NAMES = new Map([
  ['cs-uri-stem', ['cs-uri-query']],
  ['url.path', ['url.query']],
  ['uri', ['args', 'query_string', 'query']],
  ['path', ['query_string', 'query']],
  ['req.path', ['req.query']],
  ['request.path', ['request.query']],
]);
const MAX_DEPTH = 8;
const NO_FIELDS: LogRecord = new Map();

/** What a parser gives for a line that starts as a record but is not one, such as the last of a log that was cut. */
const MALFORMED: LogRecord = new Map();

const JSON_LINES: Syntax = {
  name: 'JSON lines',
  parser: () => (line) => {
    const record = parseJson(line);
    // Docker's own log file holds each line that the program printed in the field "log".
    const printed = record.get('log');
    return printed?.startsWith('{"') ? new Map([...record, ...parseJson(printed)]) : record;
  },
};

function parseJson(line: string): LogRecord {
  // Docker, journald and Caddy's console format put text before the object.
  const text = uncoloured(line);
  const start = text.search(/(^|\s)\{\s*"/);
  if (start < 0) return NO_FIELDS;
  try {
    return flatten(JSON.parse(quoteLongNumbers(text.slice(start).trim().replace(/,$/, ''))), '', new Map(), 0);
  } catch {
    return MALFORMED;
  }
}

/** JSON.parse would round 64-bit ids, and so make different keys equal. */
function quoteLongNumbers(json: string): string {
  if (!/\d{16}/.test(json)) return json;
  return json.replace(/"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]{15,}/g, (token) =>
    token.startsWith('"') ? token : `"${token}"`,
  );
}

function flatten(object: object, prefix: string, record: Map<string, string>, depth: number): LogRecord {
  for (const [name, value] of Object.entries(object)) {
    const path = prefix + name.toLowerCase();
    if (typeof value !== 'object') record.set(path, String(value));
    else if (value !== null && depth < MAX_DEPTH) flatten(value, `${path}.`, record, depth + 1);
  }
  return record;
}

const LOGFMT_PAIR = /(?:^|(?<!\s)\s+)([A-Za-z_][\w.-]*)=(?:"((?:[^"\\]|\\.)*)"|(\S*))/g;

const LOGFMT: Syntax = {
  name: 'logfmt',
  parser: () => (line) => {
    const pairs = [...uncoloured(line).matchAll(LOGFMT_PAIR)];
    // Without two pairs in a row it is more likely a key, such as "id=7" or "a=1 AND b=2".
    if (!pairs.some((pair, i) => pair.index + pair[0].length === pairs[i + 1]?.index)) return NO_FIELDS;
    return new Map(pairs.map(([, name = '', quoted, bare = '']) => [name.toLowerCase(), quoted ?? bare]));
  },
};

const W3C_FIELDS = /^\s*#Fields:?\s+(.*)/i;

const W3C: Syntax = {
  name: 'a W3C log',
  parser() {
    // IIS writes the directive again after each restart, and the fields may then differ.
    let names: string[] = [];
    return (line) => {
      names = W3C_FIELDS.exec(line)?.[1]?.trim().toLowerCase().split(/\s+/) ?? names;
      if (line.trimStart().startsWith('#')) return undefined;
      const cells = line.includes('\t') ? line.trimEnd().split('\t') : (line.match(/"[^"]*"(?=\s|$)|\S+/g) ?? []);
      if (cells.length > names.length) return MALFORMED;
      return new Map(cells.map((cell, i) => [names[i] ?? '', cell.trim().replace(/^"(.*)"$/, '$1')]));
    };
  },
};

/** Undefined unless the file is such a log and has the field of keys. `explainFieldLog` then says what it lacks. */
export function readFieldLog(lines: Lines, columns: Columns): Reading | undefined {
  for (const { syntax, records } of candidates(lines)) {
    const key = keyFieldOf(records, syntax, columns.keyColumn);
    if (key === undefined) continue;
    const { methodColumn } = columns;
    const method = methodFieldOf(lines, records, key, methodColumn && namedField(records, syntax, methodColumn));
    const queries = (columns.keyColumn === undefined && QUERY_NAMES.get(key)) || [];
    const isRequest = requestTestFor(records.filter((record) => record.has(key)));
    const parse = syntax.parser();
    let malformed = 0;
    const requestsIn = (line: string): TraceRequest[] | undefined => {
      const record = parse(line);
      if (!record) return undefined;
      if (record === MALFORMED) malformed++;
      const value = record.get(key)?.trim();
      if (!value || !isRequest(record)) return [];
      const inner = requestInCell(value);
      if (inner.length > 0) return inner;
      const query = queries.map((name) => queryIn(record, name)).find((text) => text && text !== '-');
      return requestFor(query && !value.includes('?') ? `${value}?${query}` : value, method(record));
    };
    return {
      description: `${syntax.name}, by the field ${show(columns.keyColumn ?? key)}`,
      rows: byLine(lines, requestsIn),
      notes: () => (malformed === 0 ? [] : [`Of the skipped lines, ${malformed} could not be read as ${syntax.name}.`]),
    };
  }
  return undefined;
}

/** A query is logged as text, or as an object of its parameters. */
function queryIn(record: LogRecord, name: string): string {
  const text = record.get(name);
  if (text !== undefined) return text;
  const prefix = `${name}.`;
  const parameters = [...record].filter(([field]) => field.startsWith(prefix));
  return parameters.map(([field, value]) => `${field.slice(prefix.length)}=${value}`).join('&');
}

/** Why a file that is mostly such a log could not be read. Undefined for any other file. */
export function explainFieldLog(lines: Lines, { keyColumn }: Columns): string | undefined {
  const found = candidates(lines).find(({ syntax, share }) => syntax === W3C || share >= 0.5);
  if (!found) return undefined;
  const names = [...new Set(found.records.flatMap((record) => [...record.keys()]))];
  const lack = keyColumn === undefined ? 'none of the usual fields for a URL' : `no field ${show(keyColumn)}`;
  const present = names.slice(0, 30).map(show).join(', ');
  return `looks like ${found.syntax.name}, with ${lack} in its first lines. Name one of these with --key-column: ${present}`;
}

/** The first lines as each syntax reads them, for the syntaxes that fit some of them. */
function candidates(lines: Lines): { syntax: Syntax; records: LogRecord[]; share: number }[] {
  const sample = sampleOf(lines);
  const syntaxes = sample.some((line) => W3C_FIELDS.test(line)) ? [W3C] : [JSON_LINES, LOGFMT];
  return syntaxes.flatMap((syntax) => {
    const records = sample.map(syntax.parser()).filter((record): record is LogRecord => Boolean(record?.size));
    const share = records.length / sample.length;
    // An application's log may have a stack trace, a banner or lines of its own between the records.
    return records.length > 0 && (syntax === W3C || share >= 0.2) ? { syntax, records, share } : [];
  });
}

function keyFieldOf(records: readonly LogRecord[], syntax: Syntax, given: string | undefined): string | undefined {
  const count = (name: string): number => records.filter((record) => record.has(name)).length;
  if (given === undefined) {
    // A "path" may also be that of a file which the application logged once, so the commonest field wins.
    const most = Math.max(1, ...TARGET_NAMES.map(count));
    return TARGET_NAMES.find((name) => 2 * count(name) > most);
  }
  const name = fieldName(namedField(records, syntax, given));
  return count(name) > 0 ? name : undefined;
}

/** The fields of a W3C log are columns, so the user may give one by its number. */
function namedField(records: readonly LogRecord[], syntax: Syntax, given: string): string {
  if (syntax !== W3C || !/^\d+$/.test(given)) return given;
  return [...(records[0]?.keys() ?? [])][Number(given) - 1] ?? given;
}

function methodFieldOf(
  lines: Lines,
  records: readonly LogRecord[],
  key: string,
  given: string | undefined,
): (record: LogRecord) => string | undefined {
  const names = given === undefined ? [key.replace(/[^.]*$/, 'method'), ...METHOD_NAMES] : [fieldName(given)];
  const name = names.find((each) => records.some((record) => record.has(key) && record.has(each)));
  if (name === undefined && given !== undefined) throw badFile(lines.name, `has no field ${show(given)}`);
  return (record) => (name === undefined ? undefined : record.get(name));
}

/** Accepts a path as jq writes it, with a dot in front. */
function fieldName(given: string): string {
  return given.trim().toLowerCase().replace(/^\./, '');
}

/**
 * Tells the one line that stands for a request from others that mention it. pino-http adds the request to every line that
 * a handler logs, and Caddy and Fastify repeat it when they log an error.
 */
function requestTestFor(records: readonly LogRecord[]): (record: LogRecord) => boolean {
  const marks = [
    (record: LogRecord): boolean => record.has('req.id') && record.has('responsetime'),
    (record: LogRecord): boolean => record.get('logger')?.startsWith('http.log.access') === true,
    (record: LogRecord): boolean => record.has('reqid') && record.get('msg') === 'incoming request',
  ];
  return marks.find((mark) => shareOf(records, mark) > 0) ?? (() => true);
}
