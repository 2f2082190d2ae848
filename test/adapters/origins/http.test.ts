import { httpOrigin, webdavOrigin } from 'covey-cache/http';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { webServer } from '../../support/loopback.js';
import { digest, noise, readAll } from '../../support/trees.js';

const page = (rows) => `<html><title>Index of /</title><pre>${rows}</pre></html>`;
const file = (response, body, headers = {}) =>
  response.writeHead(200, { 'content-length': body.length, etag: '"1"', ...headers }).end(body);
const redirect = (response, location) => response.writeHead(302, { location }).end();

describe('credentials', () => {
  test.each([httpOrigin, webdavOrigin])('go to the origin alone, also on a redirect', async (open) => {
    const seen = [];
    const note = (server, { url, headers }) => seen.push(`${server} ${url} ${headers.authorization}`);
    const other = await webServer((request, response) => {
      note('other', request);
      redirect(response, `${home}back`);
    });
    const home = await webServer((request, response) => {
      note('home', request);
      if (request.url === '/f') redirect(response, '/moved');
      else if (request.url === '/moved') redirect(response, `${other.replace('//', '//x:y@')}away`);
      else response.writeHead(401).end();
    });
    const origin = open(home.replace('//', '//me:p%40ss@'));
    const error = await origin.read('/f').catch((thrown) => thrown);
    const basic = `Basic ${btoa('me:p@ss')}`;
    expect(seen).toEqual([`home /f ${basic}`, `home /moved ${basic}`, 'other /away undefined', 'home /back undefined']);
    expect(error.code).toBe('FORBIDDEN');
    expect(origin.id).toBe(home);
    expect(error.message).not.toMatch(/p(@|%40)ss/);
  });

  test.each(['me:hunter2@host/', 'ftp://me:hunter2@host/', 'http://me:hunter2@host/?q', 'http://me:hunter2%@host/'])(
    'are not shown when %s is refused',
    (url) => {
      expect(() => httpOrigin(url)).toThrow(/^INVALID_ARGUMENT: url (?!.*hunter2)/);
    },
  );
});

describe('files', () => {
  const content = noise(300_000);

  test.each([
    ['ignores ranges', (_, response) => file(response, content)],
    ['gives no length', (_, response) => response.write(content) + response.end()],
    [
      'refuses HEAD',
      ({ method }, response) => (method === 'HEAD' ? response.writeHead(405).end() : file(response, content)),
    ],
    [
      'starts a range early',
      ({ method }, response) => {
        if (method === 'HEAD') return file(response, content);
        response
          .writeHead(206, { etag: '"1"', 'content-range': 'bytes 1000-299999/300000' })
          .end(content.subarray(1000));
      },
    ],
  ])('a server that %s still gives exact spans', async (_, handler) => {
    const origin = httpOrigin(await webServer(handler));
    expect((await origin.stat('/f')).size).toBe(content.length);
    for (const [start, end] of [[70_000, 200_000], [299_999], [300_001]]) {
      expect(digest(await readAll(origin, '/f', { start, end }))).toBe(digest(content.subarray(start, end)));
    }
  });

  test('a compressed file keeps its bytes', async () => {
    const origin = httpOrigin(await webServer((_, response) => file(response, 'raw', { 'content-encoding': 'gzip' })));
    expect(`${await readAll(origin, '/f.gz')}`).toBe('raw');
  });

  test.each([
    ['fails', (_, response) => response.writeHead(500).end(), /500 Internal Server Error/],
    ['limits the rate', (_, response) => response.writeHead(429).end(), /429/],
    ['never answers', () => {}, /silent for 200 ms/],
    ['falls silent', (_, response) => response.writeHead(200, { 'content-length': 9 }).write('abc'), /silent for/],
    [
      'drops',
      (_, response) => response.writeHead(200, { 'content-length': 9 }).write('a', () => response.destroy()),
      /failed/,
    ],
    ['redirects for ever', (_, response) => redirect(response, '/f'), /redirects more than 5/],
    ['redirects to a local file', (_, response) => redirect(response, 'file:///nothing'), /302/],
    [
      'starts a range late',
      (_, response) => response.writeHead(206, { 'content-range': 'bytes 5-5/6' }).end('x'),
      /from byte 0/,
    ],
  ])('a server that %s is out of reach', async (_, handler, message) => {
    const error = await readAll(httpOrigin(await webServer(handler), { timeoutMs: 200 }), '/f').catch(
      (thrown) => thrown,
    );
    expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringMatching(message) });
  });

  test('a kept connection that the server closes at its next use costs nothing', async () => {
    const used = new Set();
    const url = await webServer(({ socket }, response) =>
      used.has(socket) ? socket.destroy() : used.add(socket) && file(response, 'one'),
    );
    const origin = httpOrigin(url);
    for (let round = 0; round < 3; round++) expect(`${await readAll(origin, '/f')}`).toBe('one');
  });
});

describe('listings', () => {
  test('only links to direct children count', async () => {
    const outside = [
      '../',
      '/',
      '/other/x',
      '?C=N',
      '#top',
      'd/deep',
      '%2e%2e/',
      'a%2Fb',
      '%ff',
      '//example.invalid/pub/x',
    ];
    const links = [...outside, 'a&amp;b', '/pub/absolute', './c:d', 'd/', 'gone', 'private'];
    const asked = [];
    const url = await webServer((request, response) => {
      asked.push(request.url);
      if (request.url === '/pub/') response.end(page(links.map((href) => `<a href="${href}">x</a>`).join('\n')));
      else if (/gone|private/.test(request.url)) response.writeHead(request.url.endsWith('gone') ? 404 : 403).end();
      else file(response, 'one');
    });
    expect((await httpOrigin(`${url}pub`).list('/')).map(({ path }) => path)).toEqual([
      '/a&b',
      '/absolute',
      '/c:d',
      '/d',
      '/private',
    ]);
    expect([...new Set(asked)].sort()).toEqual(
      ['', 'a%26b', 'absolute', 'c%3Ad', 'gone', 'private'].map((name) => `/pub/${name}`),
    );
  });

  test.each([
    '<html><h1>Down for maintenance</h1><a href="status">Status</a></html>',
    '<html><title>Index of /</title><a href="f">f</a>',
    '[{"name":"f","type":"file"}',
    '{"error":"busy"}',
    '',
  ])('the page %j is no listing, and so no deletion', async (text) => {
    const origin = httpOrigin(
      await webServer((request, response) => file(response, request.url.endsWith('/') ? text : 'x')),
    );
    for (const path of ['/', '/d']) await expect(origin.list(path)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });

  test('many listings under one signal share a few connections, and raise no warning', async () => {
    const warned = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warned.mockRestore());
    const sockets = new Set();
    const rows = Array.from({ length: 20 }, (_, n) => `<a href="${n}">`).join('');
    const url = await webServer((request, response) => {
      sockets.add(request.socket);
      file(response, request.url.endsWith('/') ? page(rows) : 'x');
    });
    const origin = httpOrigin(url);
    const { signal } = new AbortController();
    const listings = await Promise.all(Array.from({ length: 12 }, (_, n) => origin.list(`/${n}`, { signal })));
    expect(listings.flat()).toHaveLength(240);
    expect(sockets.size).toBeLessThanOrEqual(30);
    expect(warned).not.toHaveBeenCalled();
  });

  test('a file that cannot be looked up is listed with its problem', async () => {
    const url = await webServer(({ url }, response) =>
      response.writeHead(url === '/' ? 200 : 503).end(page('<a href="f">')),
    );
    expect(await httpOrigin(url).list('/')).toMatchObject([{ path: '/f', problem: expect.stringContaining('503') }]);
  });

  test('a file is asked about until its row has settled, when the row changes, and hourly', async () => {
    let nowMs = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
    onTestFinished(() => clock.mockRestore());
    const served = { row: '01-Jan-2024 10:00 3', etag: '"1"', heads: 0 };
    const url = await webServer((request, response) => {
      if (request.url === '/') return response.end(page(`<a href="f">f</a> ${served.row}`));
      served.heads++;
      file(response, 'one', { etag: served.etag });
    });
    const origin = httpOrigin(url);
    const poll = async (seconds, change = {}) => {
      nowMs += seconds * 1000;
      Object.assign(served, change, { heads: 0 });
      return [(await origin.list('/'))[0].version, served.heads];
    };
    expect(await poll(0)).toEqual(['"1"', 1]);
    expect(await poll(30, { etag: '"2"' })).toEqual(['"2"', 1]);
    expect(await poll(60, { etag: '"3"' })).toEqual(['"3"', 1]);
    expect(await poll(60)).toEqual(['"3"', 0]);
    expect(await poll(3600, { etag: '"4"' })).toEqual(['"4"', 1]);
    expect(await poll(1, { etag: '"5"', row: '01-Jan-2024 11:05 3' })).toEqual(['"5"', 1]);
    await poll(100);
    served.etag = '"6"';
    await origin.stat('/f');
    expect(await poll(1)).toEqual(['"6"', 1]);
  });
});
