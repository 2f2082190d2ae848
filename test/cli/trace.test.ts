import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { openTrace } from '../../src/cli/trace/index.js';
import { scratchFolder } from '../support/scratch.js';

async function read(content, options = {}) {
  const file = join(scratchFolder(), 'trace');
  writeFileSync(file, content);
  const trace = await openTrace(file, options);
  const keys = [];
  try {
    for await (const key of trace.keys) keys.push(key);
  } finally {
    trace.close();
  }
  return { keys, skipped: trace.skipped };
}

const KEYS = ['/a', '/café', '/b?x=1', '/a', '/c', '/d', '/e'];
const entry = (request) => `127.0.0.1 - - [01/Aug/2025:00:00:01 +0000] "${request}" 200 17`;
const lines = (rows) => `${rows.join('\n')}\n`;
const TABLE = lines(['time,path,bytes', ...KEYS.map((key, i) => `${i},${key},17`)]);
const byPath = { keyColumn: 'path' };

describe.each([
  ['a list of keys', lines(KEYS), {}],
  ['a table', TABLE, byPath],
  ['a table by column number', TABLE, { keyColumn: '2' }],
  ['an access log', lines(KEYS.map((key) => `${entry(`GET ${key} HTTP/1.1`)} "-" "curl, or so"`)), {}],
])('%s', (_, text, options) => {
  test.each([
    ['as it is', text],
    ['with gzip', gzipSync(text)],
    ['with a byte-order mark', `\ufeff${text}`],
    ['in UTF-16LE, with gzip', gzipSync(Buffer.from(`\ufeff${text}`, 'utf16le'))],
    ['in UTF-16BE', Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    ['in UTF-16 with no mark', Buffer.from(text, 'utf16le')],
    ['in Latin-1', Buffer.from(text, 'latin1')],
    ['with CRLF', text.replaceAll('\n', '\r\n')],
    ['with CR', text.replaceAll('\n', '\r')],
    ['with blank lines and spaces', `\n\n${text.replaceAll('\n', ' \n \n')}`],
    ['with no last line end', text.trimEnd()],
  ])('reads the same %s', async (_, content) => {
    expect(await read(content, options)).toMatchObject({ keys: KEYS, skipped: { count: 0 } });
  });
});

describe.each(['path', '2'])('the column %s', (keyColumn) => {
  test.each([
    ['semicolons', TABLE.replaceAll(',', ';')],
    ['semicolons and decimal commas', TABLE.replaceAll(',', ';').replaceAll('17', '1,7')],
    ['tabs', TABLE.replaceAll(',', '\t')],
    ['tabs and empty cells', TABLE.replaceAll(',', '\t').replace(/^3\t/m, '\t')],
    ['a header of two rows', `When,What,What\n${TABLE}`],
    ['a title', `Requests, August\n\n${TABLE}`],
    ['a padded title and empty rows', `Requests,,\n,,\n${TABLE},,\n`],
    ["a spreadsheet's hint", `sep=;\n${TABLE.replaceAll(',', ';')}`],
    ['quotes and spaces', TABLE.replace(/[^,\n]+/g, ' "$&" ')],
    ['a header in capitals', TABLE.replace('path', 'Path')],
    ['a line break within a cell', TABLE.replace('17', '"1\n7"')],
    ['a repeated header', `${TABLE}time,path,bytes\n`],
  ])('is found with %s', async (_, content) => {
    expect(await read(content, { keyColumn })).toMatchObject({ keys: KEYS, skipped: { count: 0 } });
  });
});

test('a table with no header loses no row', async () => {
  expect((await read(TABLE.replace(/.*\n/, ''), { keyColumn: '2' })).keys).toEqual(KEYS);
});

test('a table may have one column', async () => {
  expect((await read(lines(['path', '"/a"', '/b']), byPath)).keys).toEqual(['/a', '/b']);
});

test('a character or a CRLF may straddle two chunks', async () => {
  const keys = Array.from({ length: 30_000 }, (_, i) => `é${i % 1000}`.padEnd(4, '_'));
  expect((await read(keys.join('\r\n'))).keys.join()).toBe(keys.join());
});

test('lines with no key are counted, not hidden', async () => {
  const log = lines([entry('GET /a b HTTP/1.0'), entry('-'), entry('\\x16\\x03'), `site:80 ${entry('HEAD /old')}`]);
  expect(await read(log)).toEqual({ keys: ['/a b', '/old'], skipped: { count: 2, firstLine: 2 } });
  expect((await read(`${TABLE}Total,,119\n`, byPath)).skipped).toEqual({ count: 1, firstLine: 9 });
});

test.each([[['["page"]', '["home"]']], [['green tea', 'black tea', '7 grain bread']]])(
  'the keys %j raise no doubt',
  async (keys) => expect((await read(lines(keys))).keys).toEqual(keys),
);

test('--format keys takes each line whole', async () => {
  expect((await read('a,1\nb,2\n', { format: 'keys' })).keys).toEqual(['a,1', 'b,2']);
});

test.each([
  ['an empty file', '\n \n', {}, /is empty/],
  ['a header alone', 'time,path\n', byPath, /holds no requests/],
  ['a table with no column named', TABLE, {}, /3 columns separated by commas.*--key-column/],
  ['a column that is not there', TABLE, { keyColumn: 'url' }, /no column "url".*"time", "path", "bytes"/],
  ['a column number past the last', TABLE, { keyColumn: '4' }, /no column "4"/],
  ['a title above a list', lines(['My keys', ...KEYS]), {}, /"My keys".*title/],
  ['JSON', '{"k":1}\n{"k":2}\n', {}, /JSON/],
  ['a JSON array', JSON.stringify(KEYS, null, 2), {}, /JSON/],
  ['a JSON array on one line', JSON.stringify(KEYS), {}, /JSON/],
  ['indented JSON objects', JSON.stringify({ requests: KEYS.map((key) => ({ key })) }, null, 2), {}, /JSON/],
  ['a time before each key', lines(KEYS.map((key, i) => `170000000${i} ${key} 17`)), {}, /separated by spaces/],
  ['a date before each key', lines(KEYS.map((key, i) => `2025-08-01T00:00:0${i}Z ${key}`)), {}, /separated by spaces/],
  ['a log of another format', lines(['1 GET /a HTTP/1.1', '2 GET /b HTTP/1.1']), {}, /neither the common/],
  ['an unquoted comma', `${TABLE}9,/x,y,17\n`, byPath, /4 cells in line 9/],
  ['a quote that is never closed', `${TABLE}9,"/x,17\n`, byPath, /not a well-formed table.*Quote Not Closed/],
  ['stray quotes in a TSV', 'n\tpath\n1\t"a\n2\tb"\n', byPath, /stray quote/],
  ['a cut gzip file', gzipSync(lines(KEYS)).subarray(0, 25), {}, /cut short/],
  ['a spreadsheet', 'PK\x03\x04....', {}, /save it as CSV/],
  ['binary data', 'abc\ndef\0', {}, /NUL byte in line 2/],
  ['an endless line', 'x'.repeat(1_200_000), {}, /over 1048576 bytes in line 1/],
])('%s is refused with its cause', async (_, content, options, cause) => {
  await expect(read(content, options)).rejects.toThrow(cause);
});

test('a missing file and a folder are named', async () => {
  const folder = scratchFolder();
  await expect(openTrace(join(folder, 'none'))).rejects.toThrow(/none does not exist/);
  await expect(openTrace(folder)).rejects.toThrow(/is a folder/);
});
