import { httpHandler, httpOrigin, serveHttp } from 'covey-cache/http';
import { describe, expect, test } from 'vitest';
import { memoryOrigin } from '../../../src/testing/memory-origin.js';
import { ask, BROKEN_BODIES, dial, endlessOrigin, lasting, webServer, withBodies } from '../../support/loopback.js';
import { expectContract } from '../../support/origin-contract.js';
import { AWKWARD_FILES, noise } from '../../support/trees.js';

const MODIFIED = 'Tue, 14 Nov 2023 22:13:20 GMT';
const EARLIER = 'Tue, 14 Nov 2023 22:13:19 GMT';
const filesOf = (files) => memoryOrigin({ files, wallTime: () => 1_700_000_000_500 });
const serve = async (origin, options) => lasting(await serveHttp(origin, options));

test('it listens on loopback, and one mirror can be the origin of another', async () => {
  const served = await serve(filesOf(AWKWARD_FILES));
  expect(served.url).toBe(`http://127.0.0.1:${served.port}/`);
  await expectContract(httpOrigin(served.url));
});

test('the handler works below a prefix that a router strips', async () => {
  const handler = httpHandler(filesOf({ '/a b/f': 'one' }));
  const url = await webServer((request, response) =>
    handler(Object.assign(request, { url: request.url.slice(4) }), response),
  );
  const response = await fetch(`${url}pub/a%20b?format=json`);
  expect(response.url).toBe(`${url}pub/a%20b/?format=json`);
  expect(await response.json()).toEqual([{ name: 'f', type: 'file', mtime: MODIFIED, size: 3, version: 'v1' }]);
});

describe('ranges and conditions', () => {
  test.each([
    [{}, 200, '0123456789'],
    [{ range: 'bytes=2-4' }, 206, '234', 'bytes 2-4/10'],
    [{ range: 'bytes=7-' }, 206, '789', 'bytes 7-9/10'],
    [{ range: 'bytes=7-99999999999999999999' }, 206, '789', 'bytes 7-9/10'],
    [{ range: 'bytes=-2' }, 206, '89', 'bytes 8-9/10'],
    [{ range: 'bytes=-99' }, 206, '0123456789', 'bytes 0-9/10'],
    [{ range: 'bytes=10-' }, 416, undefined, 'bytes */10'],
    [{ range: 'bytes=-0' }, 416, undefined, 'bytes */10'],
    [{ range: 'bytes=4-2' }, 200, '0123456789'],
    [{ range: 'bytes=0-1,4-5' }, 200, '0123456789'],
    [{ range: 'bytes=8-', 'if-range': 'ETAG' }, 206, '89', 'bytes 8-9/10'],
    [{ range: 'bytes=8-', 'if-range': MODIFIED }, 206, '89', 'bytes 8-9/10'],
    [{ range: 'bytes=8-', 'if-range': 'W/ETAG' }, 200, '0123456789'],
    [{ range: 'bytes=8-', 'if-range': EARLIER }, 200, '0123456789'],
    [{ 'if-none-match': '"x", W/ETAG' }, 304, ''],
    [{ 'if-none-match': '"x"', 'if-modified-since': MODIFIED }, 200, '0123456789'],
    [{ 'if-modified-since': MODIFIED }, 304, ''],
    [{ 'if-modified-since': EARLIER }, 200, '0123456789'],
    [{ 'if-modified-since': 'never' }, 200, '0123456789'],
    [{ 'if-match': 'ETAG' }, 200, '0123456789'],
    [{ 'if-match': 'W/ETAG' }, 412],
    [{ 'if-unmodified-since': EARLIER }, 412],
  ])('%j is answered with %i', async (template, status, text?, contentRange?) => {
    const origin = filesOf({ '/f': '0123456789' });
    const served = await serve(origin);
    const head = await ask(served, '/f', { method: 'HEAD' });
    expect(head.headers).toMatchObject({ 'content-length': '10', 'last-modified': MODIFIED });
    const headers = Object.entries(template).map(([name, value]) => [name, value.replace('ETAG', head.headers.etag)]);
    const response = await ask(served, '/f', { headers: Object.fromEntries(headers) });
    expect(response).toMatchObject({ status, text: text ?? expect.any(String) });
    expect(response.headers['content-range']).toBe(contentRange);
    expect(origin.counts.reads).toBe(status < 300 ? 1 : 0);
  });

  test('a resumed download gets the whole new file if it changes between the look-up and the read', async () => {
    const origin = filesOf({ '/f': 'old content' });
    const old = await origin.stat('/f');
    const served = await serve({ ...origin, stat: async () => old });
    const { etag } = (await ask(served, '/f')).headers;
    origin.put('/f', 'the new content');
    const response = await ask(served, '/f', { headers: { range: 'bytes=4-', 'if-range': etag } });
    expect(response).toMatchObject({ status: 200, text: 'the new content' });
    expect(response.headers.etag).not.toBe(etag);
    expect((await ask(served, '/f', { headers: { range: 'bytes=-3' } })).text).toBe('ent');
  });
});

describe('names', () => {
  test('a name stays text in the page, the JSON and the headers', async () => {
    const name = '"><img src=x onerror=alert(1)>\r\nSet-Cookie: a=b';
    const served = await serve(filesOf({ [`/${name}/javascript:x`]: 'one', '/a.constructor': '', '/p.html': '' }));
    const redirect = await ask(served, `/${encodeURIComponent(name)}`);
    expect(decodeURIComponent(redirect.headers.location)).toBe(`${name}/`);
    expect(redirect.headers['set-cookie']).toBeUndefined();
    for (const path of ['/', `/${redirect.headers.location}`]) {
      expect((await ask(served, path)).text).not.toMatch(/<img|href="javascript:/);
    }
    const json = await ask(served, '/', { headers: { accept: 'application/json' } });
    expect(JSON.parse(json.text)[0].name).toBe(name);
    expect((await ask(served, '/a.constructor')).headers['content-type']).toBe('application/octet-stream');
    expect((await ask(served, '/p.html')).headers['content-security-policy']).toMatch(/^sandbox/);
  });

  test.each(['/../f', '/%2e%2e/f', '/d%2F..%2Ff', '/f%00', '/%', '/%ff', `/${'n'.repeat(300)}`, '*'])(
    '%s is a bad request that never reaches the origin',
    async (path) => {
      const origin = filesOf({ '/f': 'one' });
      expect((await ask(await serve(origin), path)).status).toBe(400);
      expect(origin.counts.stats).toBe(0);
    },
  );
});

describe('access', () => {
  test.each([
    [['127.0.0.0/8'], 200],
    [['::1', '127.0.0.1'], 200],
    [['127.0.0.2', 'fd00::/8'], 403],
    [[], 403],
  ])('the address list %j gives %i', async (allow, status) => {
    expect((await ask(await serve(filesOf({}), { allow }), '/')).status).toBe(status);
  });

  test('a login guards files, listings, the status and the edge list', async () => {
    const served = await serve(filesOf({ '/f': 'one' }), { users: { zoë: 'pa:ss' } });
    for (const path of ['/f', '/', '/?status', '/?edges']) {
      for (const auth of [undefined, 'zoë:pa', 'other:', 'constructor:']) {
        expect((await ask(served, path, { auth })).status).toBe(401);
      }
      expect((await ask(served, path, { auth: 'zoë:pa:ss' })).status).toBe(200);
    }
    expect((await ask(served, '/f', { auth: 'zoë:pa:ss', method: 'PUT' })).status).toBe(405);
  });

  test.each([
    [{ allow: ['10.0.0.0/33'] }, /allow\[0\] must be an IP address/],
    [{ allow: 'localhost' }, /allow must be an array/],
    [{ users: { a: '' } }, /password of "a"/],
    [{ alow: [] }, /no option "alow"/],
    [{ tls: {} }, /no key and cert/],
  ])('the options %j are refused', async (options, message) => {
    await expect(serveHttp(filesOf({}), options)).rejects.toThrow(message);
  });
});

describe('failures', () => {
  test('an origin that is down is not a missing file, and only the log hears why', async () => {
    const origin = filesOf({ '/f': 'one' });
    const log = [];
    const served = await serve(origin, { onRequest: (request) => log.push(request) });
    expect((await ask(served, '/g')).status).toBe(404);
    origin.reachable = false;
    expect(await ask(served, '/f')).toMatchObject({ status: 503, text: '503 Service Unavailable\n' });
    expect(log[1]).toMatchObject({ address: '127.0.0.1', path: '/f', status: 503, error: { code: 'UNAVAILABLE' } });
  });

  test.each(Object.keys(BROKEN_BODIES))('a body that %s is an error for the client', async (fault) => {
    const served = await serve(withBodies(filesOf({ '/big': noise(200_000), '/small': 'one' }), BROKEN_BODIES[fault]));
    await expect(ask(served, '/big')).rejects.toMatchObject({ code: 'ECONNRESET' });
    const small = await ask(served, '/small').catch((error) => ({ status: error.code }));
    expect([503, 'ECONNRESET']).toContain(small.status);
  });

  test.each(['stalls', 'leaves'])('a client that %s is let go, with its pipelined requests', async (manner) => {
    const origin = endlessOrigin();
    const log = [];
    const stallMs = manner === 'stalls' ? 100 : 60_000;
    const served = await serve(origin, { stallMs, onRequest: (request) => log.push(request) });
    const socket = dial(served.port);
    socket.write('GET /endless HTTP/1.1\r\nHost: x\r\n\r\n'.repeat(3));
    if (manner === 'leaves') socket.once('data', () => socket.destroy());
    await expect.poll(() => log, { timeout: 10_000 }).toHaveLength(1);
    expect(log[0].error.code).toBe(manner === 'stalls' ? 'TIMEOUT' : 'CLOSED');
    expect(origin.state.open).toBe(0);
    expect(origin.state.bytes).toBeLessThan(50_000_000);
    expect((await ask(served, '/endless', { method: 'HEAD' })).status).toBe(200);
  });

  test('a port that is taken is named', async () => {
    const { port } = await serve(filesOf({}));
    await expect(serveHttp(filesOf({}), { port })).rejects.toThrow(`cannot listen on 127.0.0.1:${port}`);
  });
});

test("an edge's ranking, status and staleness are passed on", async () => {
  const edges = [{ id: 'a', url: 'http://a.example/', roundTripMs: 0, users: 1, load: 0 }];
  const status = { stale: false };
  const served = await serve({ ...filesOf({ '/f': 'one' }), edges: () => edges, status: () => status });
  expect(JSON.parse((await ask(served, '/?edges')).text)).toEqual(edges);
  expect((await ask(served, '/f')).headers['covey-stale']).toBeUndefined();
  expect((await ask(served, '/')).text).not.toContain('may be old');
  status.stale = true;
  expect(JSON.parse((await ask(served, '/?status')).text)).toEqual({ stale: true });
  expect((await ask(served, '/f')).headers['covey-stale']).toBe('true');
  expect((await ask(served, '/')).text).toContain('may be old');
});

describe('as web servers do', () => {
  const files = { '/@scope/name': 'package', '/site/index.html': 'page', '/site/f': '', '/api/index.json': '{}' };

  test.each([
    ['/./@scope/./name', {}, 'package'],
    ['/site/%2E%2E/@scope%2fname', {}, 'package'],
    ['/site/', {}, 'page'],
    ['/site/x/..', {}, 'page'],
    ['/api/', { accept: 'application/json' }, '{}'],
    ['/site/?format=json', {}, expect.stringContaining('"name":"f"')],
  ])('%s is served', async (path, headers, text) => {
    expect(await ask(await serve(filesOf(files)), path, { headers })).toMatchObject({ status: 200, text });
  });

  test.each([
    ['Tuesday, 14-Nov-23 22:13:20 GMT', 304],
    ['Tue Nov 14 22:13:20 2023', 304],
    ['2099', 200],
    ['Tue, 31 Nov 2099 00:00:00 GMT', 200],
    [`${MODIFIED}, ${MODIFIED}`, 200],
  ])('If-Modified-Since: %s gives %i', async (since, status) => {
    const served = await serve(filesOf({ '/f': 'one' }));
    expect((await ask(served, '/f', { headers: { 'if-modified-since': since } })).status).toBe(status);
  });

  test('text has a charset, and no file is newer than its reply', async () => {
    const served = await serve(memoryOrigin({ files: { '/f.txt': 'é' }, wallTime: () => Date.UTC(2200, 0) }));
    const { headers } = await ask(served, '/f.txt');
    expect(headers).toMatchObject({ 'content-type': 'text/plain; charset=utf-8', 'last-modified': headers.date });
  });
});

describe('operators', () => {
  test('only they may refresh and purge, and not from a web page', async () => {
    const done = [];
    const note = (action) => async (path) => void done.push(`${action} ${path}`);
    const edge = { ...filesOf({}), refresh: note('refresh'), purge: note('purge') };
    const post = async (front, path, options) => (await ask(front, path, { method: 'POST', ...options })).status;
    expect(await post(await serve(edge), '/d?purge', { auth: 'op:secret' })).toBe(405);
    const front = await serve(edge, { users: { reader: 'pass' }, operators: { op: 'secret' } });
    for (const auth of [undefined, 'reader:pass', 'op:wrong'])
      expect(await post(front, '/d?purge', { auth })).toBe(401);
    expect(await post(front, '/d?purge', { auth: 'op:secret', headers: { origin: 'null' } })).toBe(403);
    expect(await post(front, '/d', { auth: 'op:secret' })).toBe(400);
    expect(done).toEqual([]);
    for (const path of ['/d/?purge', '/a%20b?refresh'])
      expect(await post(front, path, { auth: 'op:secret' })).toBe(200);
    expect(done).toEqual(['purge /d', 'refresh /a b']);
  });

  test("a browser gets the status as a page, on which an origin's text stays text", async () => {
    const mounts = [{ path: '/"><i>', state: 'degraded', listings: true, failures: 1, problem: '<script>x</script>' }];
    const front = await serve({ ...filesOf({}), status: () => ({ directory: '<u>', mounts }) });
    const { text } = await ask(front, '/?status', { headers: { accept: 'text/html' } });
    expect(text).toContain('&#60;script&#62;x');
    expect(text).not.toMatch(/<(script|i|u)>/);
    expect(JSON.parse((await ask(front, '/?status')).text).mounts).toEqual(mounts);
  });
});
