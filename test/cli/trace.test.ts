import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { openTrace } from '../../src/cli/trace/index.js';
import { scratchFolder } from '../support/scratch.js';
import { LOGS, TRAFFIC } from './sample-logs.js';

async function read(content, options = {}) {
  const file = join(scratchFolder(), 'trace');
  writeFileSync(file, content);
  const trace = await openTrace(file, options);
  const [keys, writes] = [[], []];
  try {
    for await (const { key, isWrite } of trace.requests) {
      if (isWrite) writes.push(keys.length);
      keys.push(key);
    }
  } finally {
    trace.close();
  }
  return { keys, writes, skipped: trace.skipped, notes: trace.notes() };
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
  expect(await read(log)).toMatchObject({ keys: ['/a b', '/old'], skipped: { count: 2, firstLine: 2 } });
  expect((await read(`${TABLE}Total,,119\n`, byPath)).skipped).toEqual({ count: 1, firstLine: 9 });
});

test.each([
  [['["page"]', '["home"]']],
  [['green tea', 'black tea', '7 grain bread']],
  [['a=1 AND b=2', 'u|2026-03-10T13:55:10', 'user:{"id":1}']],
])('the keys %j raise no doubt', async (keys) => expect((await read(lines(keys))).keys).toEqual(keys));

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
  ['a log of another format', lines(['[INFO] fetched a', '[INFO] fetched b']), {}, /log of an unknown format/],
  ['a log with syslog times', lines(['Mar 10 13:55:10 app: a', 'Mar 10 13:55:11 app: b']), {}, /log of an unknown/],
  ['a log with bars', lines(['1|GET|/a|200', '2|GET|/b|200']), {}, /log of an unknown format/],
  ['a few requests among other lines', lines(['up', 'ready', 'GET /a 200']), {}, /"GET \/a 200".*--format log/],
  ['pino-pretty', '[13:55:10.1] INFO: done\n  req: {\n  "id": 1,\n  "url": "/a"\n  }\n'.repeat(3), {}, /pino-pretty/],
  ['a log of JSON arrays', lines(['["GET","/a"]', '["PUT","/b"]']), {}, /log of an unknown format/],
  ['redis-cli --csv monitor', '"1773150910.000001 [0 lua] \\"get\\" \\"a\\""\n', {}, /log of an unknown format/],
  ['commands before keys', lines(['get user:1', 'set user:1', 'get user:2']), {}, /log of an unknown format/],
  ['a table of request lines', lines(['GET /a,200', 'GET /b,200']), {}, /separated by commas/],
  ['logfmt with no URL', 'at=info user=7\n', {}, /logfmt.*--key-column: "at", "user"/],
  ['a field that is not there', LOGS.caddy, byPath, /no field "path".*"request.uri"/],
  ['a W3C field that is not there', LOGS.iis, byPath, /no field "path".*"cs-uri-stem"/],
  ['a method field that is not there', LOGS.caddy, { methodColumn: 'how' }, /no field "how"/],
  ['a method column that is not there', TABLE, { ...byPath, methodColumn: 'how' }, /no column "how"/],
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

describe.each(Object.entries(LOGS))('the log %s', (name, text) => {
  const keys = TRAFFIC.map(([, url]) => (name === 'monitor' ? `0:${url}` : url));
  test.each([
    ['as it is', text],
    ['as PowerShell saves it', Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le')],
    ['with blank lines, and gzip', gzipSync(`\n${text.replaceAll('\n', ' \n\n')}`)],
  ])('gives its keys and writes %s', async (_, content) => {
    expect(await read(content)).toMatchObject({ keys, writes: [2, 4], notes: [] });
  });

  test("counts the application's own lines as skipped", async () => {
    const { keys: found, skipped } = await read(`${text}Shutting down\n`);
    expect([found, skipped.count]).toEqual([keys, 1]);
  });
});

const jsonLines = (records) => lines(records.map((record) => JSON.stringify(record)));

test('a field is named by its path, and long ids stay apart', async () => {
  const log = '{"job":{"ID":9007199254740993},"how":"get"}\n{"job":{"ID":9007199254740992},"how":"SET"}\n';
  expect(await read(log, { keyColumn: '.job.ID', methodColumn: 'how' })).toMatchObject({
    keys: ['9007199254740993', '9007199254740992'],
    writes: [1],
  });
});

test('a request that pino-http or Caddy mentions on several lines counts once', async () => {
  const req = { id: 1, method: 'GET', url: '/a' };
  expect(
    (
      await read(
        jsonLines([
          { req, msg: 'working' },
          { req, responseTime: 2 },
        ]),
      )
    ).keys,
  ).toEqual(['/a']);
  const caddy = ['http.log.error', 'http.log.access'].map((logger) => ({ logger, request: { uri: '/a' } }));
  expect((await read(jsonLines(caddy))).keys).toEqual(['/a']);
});

test('a line of JSON that was cut is named as such', async () => {
  expect((await read(`${LOGS.caddy}{"level":"in`)).notes).toEqual([
    'Skipped 1 line with no key, starting at line 8.',
    'Of the skipped lines, 1 could not be read as JSON lines.',
  ]);
});

test("a W3C log's fields may change midway, and a named field is taken alone", async () => {
  const log = lines(['#Fields: cs-uri-stem cs-uri-query', '/a x=1', '#Fields: date cs-uri-stem', '2026-03-10 /b']);
  expect((await read(log)).keys).toEqual(['/a?x=1', '/b']);
  expect((await read(log, { keyColumn: 'cs-uri-stem' })).keys).toEqual(['/a', '/b']);
});

test('a Redis command is a request for each of its keys, in its own database', async () => {
  const commands = [
    '0 lua] "MGET" "a" "b \\"c\\""',
    `0 lua] "mset" "a" "${'\\x00'.repeat(200_000)}" "d" "2"`,
    '0 lua] "ping"',
  ];
  const log = lines([...commands, '1 lua] "get" "a"', '1 lua] "set" "a" "v"'].map((text) => `1773150910.5 [${text}`));
  expect(await read(log)).toMatchObject({
    keys: ['0:a', '0:b \\"c\\"', '0:a', '0:d', '1:a', '1:a'],
    writes: [2, 3, 5],
    notes: [expect.stringMatching(/^Skipped 1 line/), expect.stringMatching(/SET commands, 1 closely followed a read/)],
  });
});

test.each([
  ['a column of methods', 'Method,path\nGET,/a\nput,/a\n', byPath],
  ['a column that is named', '1,read,/a\n2,write,/a\n', { keyColumn: '3', methodColumn: '2' }],
  ['whole request lines', 'n,path\n1,GET /a HTTP/1.1\n2,PUT /a HTTP/1.1\n', byPath],
])('a table shows its writes in %s', async (_, content, options) => {
  expect(await read(content, options)).toMatchObject({ keys: ['/a', '/a'], writes: [1] });
});

test('log lines below the lines that tell the format are not taken for keys without a word', async () => {
  const content = '/a\n'.repeat(100) + LOGS['morgan-tiny'];
  expect((await read(content)).notes).toEqual([expect.stringMatching(/^In 7 lines.*a log, starting at line 101/)]);
  expect((await read(content, { format: 'keys' })).notes).toEqual([]);
});

test('lines of several words are not taken for keys without a word', async () => {
  const content = lines(['fetched user 1 for r1', 'fetched user 1 for r2']);
  expect((await read(content)).notes).toEqual([expect.stringMatching(/whole line was taken for a key.*several words/)]);
  expect((await read(content, { format: 'keys' })).notes).toEqual([]);
  expect((await read(lines(['green tea', 'black tea', '7 grain bread']))).notes).toEqual([]);
});

test.each([
  ['pino-http', '{"level":30,"msg":"Mapped a route"}', {}],
  ['pino-http', '{"level":30,"msg":"Mapped a route"}', { keyColumn: 'req.url' }],
  ['morgan-tiny', '[Nest] 7 - 13:55:10 LOG Mapped a route', {}],
])("the requests of %s are found below a start-up's many lines", async (name, startUp, options) => {
  const { keys, skipped } = await read(`${startUp}\n`.repeat(300) + LOGS[name], options);
  expect([keys, skipped.count]).toEqual([TRAFFIC.map(([, url]) => url), 300]);
});

test('a request that fails under Fastify counts once', async () => {
  const req = { method: 'GET', url: '/a' };
  const log = jsonLines([
    { reqId: 'r1', req, msg: 'incoming request' },
    { reqId: 'r1', req, res: { statusCode: 500 }, msg: 'no such table' },
    { reqId: 'r1', res: { statusCode: 500 }, responseTime: 2, msg: 'request completed' },
  ]);
  expect((await read(log)).keys).toEqual(['/a']);
});

test("commas in morgan's URLs do not make a table", async () => {
  const keys = ['/map?at=1,2', '/map?at=3,4'];
  expect((await read(lines(keys.map((key) => `GET ${key} 200 512 - 1.2 ms`)))).keys).toEqual(keys);
});

test("text may come before each line of Redis's output", async () => {
  expect(await read(LOGS.monitor.replace(/^(?=\d)/gm, 'redis-1  | '))).toEqual(await read(LOGS.monitor));
});

test("both of a W3C log's fields may be given by number", async () => {
  expect((await read(LOGS.iis, { keyColumn: '4', methodColumn: '3' })).writes).toEqual([2, 4]);
});
