import { show } from '../../core/errors.js';
import { requestInLine } from './access-log.js';
import type { Lines } from './lines.js';
import { byLine, type Reading, sampleOf, shareOf } from './reading.js';
import { isMonitorLine } from './redis-monitor.js';
import { describeShape, tableShapeOf } from './table.js';

/** The first line of an indented JSON document, or of an array of objects. */
const JSON_OPENING = /^(?:[[{]$|\[\s*\{)/;
const LOOKS_LIKE_JSON = 'looks like JSON, but not one object to a line. Extract the keys from it, one to a line';

/** What log lines have and keys seldom do: a time of day, a level, an HTTP method, a duration, named fields, or a command. */
const SIGNS_OF_LOG = [
  /\d\d:\d\d:\d\d/,
  /(^|[\s[])(TRACE|DEBUG|INFO|WARN|WARNING|ERROR|FATAL)\b|^\[?(debug|info|warn|error)[\]:]/,
  /(^|[\s"|])(GET|HEAD|POST|PUT|PATCH|DELETE)[\s|]|HTTP\/\d/,
  /\s\d+(\.\d+)? ?ms\b/,
  /\w=\S*\s+\w+=/,
  /^\d{10}(\d{3})?(\.\d+)?\s/,
  /^\S*\/\S* +[1-5]\d\d\b/,
  /\d{10}\.\d{6} \[/,
  /^(get|set|del|put|post|delete|read|write) +\S*[/:]\S*$/i,
];

export function readKeyList(lines: Lines): Reading {
  return { description: 'one key a line', rows: byLine(lines, (line) => [{ key: line.trim(), isWrite: false }]) };
}

/** A log can lack every sign of one, but its lines have several words, which few keys have. */
export function notesOnWordyKeys(lines: Lines): string[] {
  if (shareOf(sampleOf(lines), (line) => /\s\S+\s/.test(line)) <= 0.5) return [];
  return ['Each whole line was taken for a key, though most have several words. If this is a log, extract its keys.'];
}

/** Whether a text that is about to be used as a key is more likely a whole line of a log. */
export function looksLikeLogLine(text: string): boolean {
  if (text.startsWith('{"')) return /"(time|ts|timestamp|level|msg|message)":/.test(text);
  if (text.startsWith('["') && /"(GET|HEAD|POST|PUT|PATCH|DELETE)"/.test(text)) return true;
  return /\s|\|[A-Z]{3,6}\|/.test(text) && SIGNS_OF_LOG.some((sign) => sign.test(text));
}

/**
 * Says why the file may not be one key a line. Almost any text can be read that way, and would give plausible figures.
 */
export function doubtAboutKeys(lines: Lines): string | undefined {
  const sample = sampleOf(lines);
  const [first = '', ...rest] = sample;
  if (JSON_OPENING.test(first) || (rest.length === 0 && /^[[{]".*[\]}]$/.test(first))) return LOOKS_LIKE_JSON;
  if (shareOf(rest, (line) => /^\{".*\},?$/.test(line)) >= 0.8) return LOOKS_LIKE_JSON;
  if (shareOf(sample, (line) => /^"[^"]+": /.test(line)) >= 0.2) {
    return 'has JSON that is spread over several lines, as by pino-pretty. Give the log with one object to a line';
  }
  const table = rest.length > 0 ? tableShapeOf(lines.sample) : undefined;
  if (table) return `looks like ${describeShape(table)}. Name the column of keys with --key-column`;
  if (shareOf(rest, (line) => /^\d[\d.:/TZ+-]* +\S/.test(line)) >= 0.8) {
    return 'looks like columns separated by spaces. Extract the column of keys, for example with awk';
  }
  const request = sample.find((line) => requestInLine(line).length > 0 || isMonitorLine(line));
  if (request) return `has requests such as ${show(request)} among other lines. To replay only those, add --format log`;
  if (shareOf(sample, looksLikeLogLine) >= 0.3) {
    return `looks like a log of an unknown format, with lines such as ${show(sample.find(looksLikeLogLine))}. Extract the keys from it`;
  }
  const standsOut =
    (/\s/.test(first) && !rest.some((line) => /\s/.test(line))) ||
    (/^\p{L}+$/u.test(first) && rest.every((line) => /[\d/]/.test(line)));
  if (!standsOut || rest.length < 5) return undefined;
  return `begins with ${show(first)}, which looks like a title or header. Remove it, or name the header with --key-column`;
}
