import { pipeline, Readable } from 'node:stream';
import { CsvError, type Options, parse } from 'csv-parse';
import { parse as parseAtOnce } from 'csv-parse/sync';
import { show } from '../../core/errors.js';
import { requestInCell } from './access-log.js';
import { badFile, type Lines, MAX_LINE_BYTES } from './lines.js';
import { isWrite, METHOD_NAMES, type Reading } from './reading.js';

const DELIMITERS = new Map([
  ['\t', 'tabs'],
  [',', 'commas'],
  [';', 'semicolons'],
  ['|', 'bars'],
]);

/** How the first lines look when they are split at one delimiter. */
interface Shape {
  readonly delimiter: string;
  readonly rows: readonly string[][];
  /** The most common number of cells, and the share of rows that have it. */
  readonly width: number;
  readonly share: number;
}

interface Layout {
  readonly shape: Shape;
  readonly indexes: readonly number[];
  readonly header: readonly string[] | undefined;
  /** How many rows come before the data. */
  readonly lead: number;
}

/** The sample's shape under each delimiter, likeliest first. */
function shapesOf(sample: readonly string[]): Shape[] {
  const merit = ({ width, share }: Shape): number => (width > 1 ? share + width / 1000 : 0.5);
  return [...DELIMITERS.keys()].map((delimiter) => shapeOf(sample, delimiter)).sort((a, b) => merit(b) - merit(a));
}

/** The shape of a sample that looks like a table. Bars are common within keys, so they do not make one. */
export function tableShapeOf(sample: readonly string[]): Shape | undefined {
  return shapesOf(sample).find(({ delimiter, width, share }) => delimiter !== '|' && width > 1 && share > 0.6);
}

export function describeShape({ delimiter, width }: Shape): string {
  return width > 1 ? `a table of ${width} columns separated by ${DELIMITERS.get(delimiter)}` : 'a table of one column';
}

/**
 * Streams some columns of a CSV or TSV, each given by its name or its number from 1. It finds the delimiter, and the
 * header under any title. Cells are trimmed; one that a row lacks is empty.
 */
export function readColumns(
  lines: Lines,
  columns: readonly string[],
): { description: string; rows: AsyncIterable<{ line: number; cells: string[] }> } {
  const layout = layoutOf(lines, columns);
  return { description: describeLayout(layout), rows: rowsOf(lines, layout) };
}

/** Reads a table's keys, and its writes if it has a column of methods. */
export function readTable(lines: Lines, keyColumn: string, methodColumn: string | undefined): Reading {
  const layout = layoutOf(lines, [keyColumn]);
  const { header = [], indexes, shape } = layout;
  const names = methodColumn === undefined ? METHOD_NAMES : [methodColumn];
  const number = /^\d+$/.test(methodColumn ?? '') && Number(methodColumn) <= shape.width ? Number(methodColumn) : 0;
  const method = names.map((name) => indexIn(header, name)).find((index) => index >= 0) ?? number - 1;
  if (methodColumn !== undefined && method < 0) throw badFile(lines.name, `has no column ${show(methodColumn)}`);
  async function* rows(): Reading['rows'] {
    for await (const { line, cells } of rowsOf(lines, { ...layout, indexes: [...indexes, method] })) {
      const [key = '', verb = ''] = cells;
      const [request = { key, isWrite: isWrite(verb) }] = requestInCell(key);
      yield { line, requests: key ? [request] : [] };
    }
  }
  return { description: describeLayout(layout), rows: rows() };
}

function describeLayout({ shape, header }: Layout): string {
  return `${describeShape(shape)}, ${header ? 'with a' : 'with no'} header`;
}

function layoutOf(lines: Lines, columns: readonly string[]): Layout {
  const shapes = shapesOf(lines.sample);
  const layout = byName(shapes, columns) ?? byNumber(shapes[0], columns);
  if (layout) return layout;
  const first = shapes[0]?.rows[firstFullRow(shapes[0])] ?? [];
  const present = first.slice(0, 20).map(show).join(', ');
  throw badFile(lines.name, `has no column ${columns.map(show).join(' or no ')}. Its first row has ${present}`);
}

function dialect(delimiter: string): Options {
  return {
    delimiter,
    record_delimiter: '\n',
    trim: true,
    relax_quotes: true,
    relax_column_count: true,
    skip_records_with_empty_values: true,
    max_record_size: MAX_LINE_BYTES,
  };
}

function shapeOf(sample: readonly string[], delimiter: string): Shape {
  // The sample may end within quotes. Real faults are reported when the rows are read.
  const records = parseAtOnce(sample.join('\n'), { ...dialect(delimiter), skip_records_with_error: true });
  const rows = records.map((row) => row.map((cell) => cell.trim()));
  const counts = new Map<number, number>();
  for (const { length } of rows) counts.set(length, (counts.get(length) ?? 0) + 1);
  const [width, count] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  return { delimiter, rows, width, share: count / Math.max(1, rows.length) };
}

function byName(shapes: readonly Shape[], columns: readonly string[]): Layout | undefined {
  for (const shape of shapes) {
    for (const [rank, header] of shape.rows.entries()) {
      if (isTitle(header, shape) && shape.rows[rank + 1]?.length !== header.length) continue;
      const indexes = columns.map((column) => indexIn(header, column));
      if (!indexes.includes(-1)) return { shape, indexes, header, lead: rank + 1 };
    }
  }
  return undefined;
}

function indexIn(header: readonly string[], column: string): number {
  // A number among the data must not be taken for a header.
  if (/^\d+$/.test(column)) return -1;
  const loose = (name: string): string => name.normalize().trim().toLowerCase();
  return header.includes(column) ? header.indexOf(column) : header.map(loose).indexOf(loose(column));
}

function byNumber(shape: Shape | undefined, columns: readonly string[]): Layout | undefined {
  const indexes = columns.map((column) => Number(column) - 1);
  if (!shape || !indexes.every((index) => Number.isInteger(index) && index >= 0 && index < shape.width))
    return undefined;
  let lead = firstFullRow(shape);
  let header: string[] | undefined;
  // A header may have several rows, such as groups above names.
  while (looksLikeHeader(shape.rows[lead] ?? [], shape.rows.slice(lead + 1))) header = shape.rows[lead++];
  return { shape, indexes, header, lead };
}

/** A header holds no number, and has a word above some column of numbers or dates. */
function looksLikeHeader(first: readonly string[], rest: readonly string[][]): boolean {
  const isNumeric = (column: number): boolean =>
    rest.filter((row) => /^-?\d/.test(row[column] ?? '')).length > 0.7 * rest.length;
  return !first.some((cell) => /^-?\d/.test(cell)) && first.some((cell, i) => /\p{L}/u.test(cell) && isNumeric(i));
}

function isTitle(row: readonly string[], { width }: Shape): boolean {
  return width > 1 && (row.length < width || row.filter((cell) => cell !== '').length === 1);
}

function firstFullRow(shape: Shape): number {
  return Math.max(
    0,
    shape.rows.findIndex((row) => !isTitle(row, shape)),
  );
}

async function* rowsOf(lines: Lines, layout: Layout): AsyncGenerator<{ line: number; cells: string[] }> {
  const { shape, indexes, header, lead } = layout;
  const width = header?.length ?? shape.width;
  const parser = parse({ ...dialect(shape.delimiter), info: true });
  // An error anywhere in the pipeline also destroys the parser, so the loop below throws it.
  const records: AsyncIterable<{ record: string[]; info: { lines: number } }> = pipeline(
    Readable.from(ended(lines.all)),
    parser,
    () => {},
  );
  let rank = 0;
  let line = 0;
  try {
    for await (const { record, info } of records) {
      line = info.lines;
      if (rank++ < lead) continue;
      const cells = record.map((cell) => cell.trim());
      // Files that were joined repeat their header.
      if (header?.every((name, i) => name === cells[i])) continue;
      if (cells.slice(width).some((cell) => cell !== '')) {
        const fix = `Put quotes around cells that hold ${DELIMITERS.get(shape.delimiter)}`;
        throw badFile(lines.name, `has ${cells.length} cells in line ${line}, where ${width} are expected. ${fix}`);
      }
      if (shape.delimiter === '\t' && cells.some((cell) => cell.includes('\n') && cell.includes('\t'))) {
        throw badFile(lines.name, `has a stray quote that joins several rows, up to line ${line}. Remove it`);
      }
      yield { line, cells: indexes.map((index) => cells[index] ?? '') };
    }
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    throw badFile(lines.name, `is not a well-formed table after line ${line}: ${error.message}`);
  }
}

async function* ended(lines: AsyncIterable<string>): AsyncGenerator<string> {
  for await (const line of lines) yield `${line}\n`;
}
