// The ways in which real web servers depart from the plain one, each seen through the origin and through an edge.
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { createDirectoryServer, createEdge, memoryNetwork } from 'covey-cache';
import { httpOrigin, serveHttp } from 'covey-cache/http';
import { describe, expect, test } from 'vitest';
import { freshnessOf } from '../../../src/adapters/origins/http/freshness.js';
import { memoryOrigin } from '../../../src/testing/memory-origin.js';
import { ask, lasting, webServer } from '../../support/loopback.js';
import { digest, noise, readAll } from '../../support/trees.js';

const MODIFIED = 'Mon, 01 Jan 2024 00:00:00 GMT';
const HTML = { 'content-type': 'text/html' };
const BIG = Buffer.from(noise(1_300_000));
const indexOf = (...names) =>
  `<title>Index of /</title>${names.map((name) => `<a href="${name}">x</a> 10:00`).join('')}`;
const send = (response, body, headers = { etag: '"1"' }) =>
  response.writeHead(200, { 'content-length': body.length, ...headers }).end(body);
const paths = (infos) => infos.map(({ path }) => path);

/** A server whose root lists `name`, and which leaves all else to `handler`. */
const serverOf = (name, handler) =>
  webServer((request, response) => (request.url === '/' ? response.end(indexOf(name)) : handler(request, response)));

async function mirrorOf(url, options) {
  const network = memoryNetwork();
  const node = (id) => ({ transport: network.transport(id), mounts: { '/m': httpOrigin(url, options) } });
  lasting(createDirectoryServer({ ...node('directory'), pollMs: 3_600_000 }));
  const edge = lasting(createEdge({ ...node('edge'), directories: ['directory'] }));
  return { edge, front: lasting(await serveHttp(edge)) };
}

describe('looking at a file', () => {
  test.each([400, 403, 404, 405, 500, 501, 'a hang-up', 'no length'])(
    'takes one byte where HEAD gets %s',
    async (how) => {
      const ranges = [];
      const url = await serverOf('f', ({ method, headers, socket }, response) => {
        if (method === 'HEAD' && how === 'a hang-up') return socket.destroy();
        if (method === 'HEAD') return how === 'no length' ? send(response, '') : response.writeHead(how).end();
        ranges.push(headers.range);
        response.writeHead(206, { etag: '"1"', 'content-range': 'bytes 0-0/900' }).end('x');
      });
      expect(await httpOrigin(url).list('/')).toEqual([
        { path: '/f', kind: 'file', size: 900, modifiedAt: 0, version: '"1"' },
      ]);
      expect(ranges).toEqual(['bytes=0-0']);
    },
  );

  test.each([
    ['chunked', (response) => response.writeHead(200, { etag: '"1"' }).write(BIG) + response.end()],
    ['coded', (response) => send(response, gzipSync(BIG), { etag: '"1"', 'content-encoding': 'gzip' })],
    ['without validators', (response) => send(response, BIG, {})],
  ])('one that is %s is downloaded once, and only when it is read', async (_, answer) => {
    for (const listings of [true, false]) {
      let downloads = 0;
      const url = await serverOf('f', ({ method }, response) => {
        if (method === 'GET') downloads++;
        answer(response);
      });
      const { front } = await mirrorOf(url, { listings });
      const head = await ask(front, '/m/f', { method: 'HEAD' });
      expect([head.status, head.headers['content-length'], downloads]).toEqual([200, undefined, 0]);
      const part = await ask(front, '/m/f', { headers: { range: 'bytes=5-9' } });
      expect([part.headers['content-range'], part.body]).toEqual([`bytes 5-9/${BIG.length}`, BIG.subarray(5, 10)]);
      expect([digest((await ask(front, '/m/f')).body), downloads]).toEqual([digest(BIG), 1]);
    }
  });
});

describe('a body that only the end of its connection delimits', () => {
  const serverSending = (sent, headers) =>
    serverOf('f', ({ method, socket }, response) => {
      if (method === 'HEAD') return send(response, 'whole file', headers);
      const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
      socket.end(`HTTP/1.0 200 OK\r\n${lines.join('')}\r\n${sent}`);
    });

  test.each([{ etag: '"1"' }, { 'last-modified': MODIFIED }, {}])(
    'is measured against HEAD, with %j',
    async (headers) => {
      for (const listings of [true, false]) {
        const cut = await mirrorOf(await serverSending('whole', headers), { listings });
        expect((await ask(cut.front, '/m/f')).status).toBe(503);
        const whole = await mirrorOf(await serverSending('whole file', headers), { listings });
        expect((await ask(whole.front, '/m/f')).text).toBe('whole file');
      }
    },
  );
});

describe('content codings', () => {
  const text = Buffer.from('plain text');
  const archive = gzipSync(text);

  test.each([
    ['/f', 'gzip', gzipSync(text), text],
    ['/f', 'X-GZIP', gzipSync(text), text],
    ['/f', 'deflate', deflateSync(text), text],
    ['/f', 'deflate', deflateRawSync(text), text],
    ['/f', 'gzip, br', brotliCompressSync(gzipSync(text)), text],
    ['/f', 'identity', text, text],
    ['/f.tar.gz', 'gzip', archive, archive],
    ['/f.tar.gz', 'gzip', gzipSync(archive), archive],
  ])('%s in %s gives the file', async (path, coding, sent, file) => {
    const origin = httpOrigin(
      await webServer((_, response) => send(response, sent, { etag: '"1"', 'content-encoding': coding })),
    );
    expect([await readAll(origin, path), (await origin.stat(path)).size]).toEqual([file, file.length]);
  });

  test.each([
    ['compress', text],
    ['gzip', archive.subarray(0, -6)],
  ])('%s that cannot be undone is an error', async (coding, sent) => {
    const origin = httpOrigin(await webServer((_, response) => send(response, sent, { 'content-encoding': coding })));
    await expect(origin.read('/f')).rejects.toThrow(/UNAVAILABLE.*cannot be decoded/);
  });

  test('an index is decoded too, and a decoded file has another version than its coded bytes had', async () => {
    const url = await webServer(({ url }, response) =>
      send(response, gzipSync(url === '/' ? indexOf('f', 'index.html') : text), {
        etag: '"1"',
        'content-encoding': 'gzip',
      }),
    );
    expect((await httpOrigin(url).list('/'))[0]).toMatchObject({ path: '/f', version: '"1" decoded' });
  });
});

describe('several servers behind one name', () => {
  test('their ETags make one version, and a new content still makes another', async () => {
    let [turn, release] = [0, 1];
    const url = await serverOf('f', (_, response) =>
      send(response, BIG, { etag: `"${release} on ${turn++ % 3}"`, 'last-modified': MODIFIED }),
    );
    const [known] = await httpOrigin(url).list('/');
    const origin = httpOrigin(url);
    for (let round = 0; round < 4; round++) {
      expect((await origin.probe('/f', { known })).version).toBe(known.version);
      expect(digest(await readAll(origin, '/f', { known }))).toBe(digest(BIG));
    }
    release++;
    expect((await origin.probe('/f', { known })).version).toMatch(/^"2 /);
  });

  test('a download is not taken for changed because another server has another time', async () => {
    let turn = 0;
    const url = await webServer((_, response) =>
      send(response, BIG, { 'last-modified': new Date(1e12 + (turn++ % 2) * 5000).toUTCString() }),
    );
    expect(digest(await readAll(httpOrigin(url), '/f'))).toBe(digest(BIG));
  });

  test('a file that is overwritten during its download, keeping its size and time, is still a conflict', async () => {
    const url = await webServer(({ method }, response) => {
      send(response, BIG, { etag: `"${version}"`, 'last-modified': MODIFIED });
      if (method === 'GET') version = 2;
    });
    let version = 1;
    await expect(readAll(httpOrigin(url), '/f')).rejects.toMatchObject({ code: 'CONFLICT' });
  });
});

describe('pages in place of files', () => {
  const redirecting = (status, location, answer) =>
    webServer(({ url }, response) =>
      url === location ? answer(response) : response.writeHead(status, { location }).end(),
    );

  test.each([
    ['/Release', 302, '/login?next=Release', (response) => send(response, 'page', HTML)],
    ['/Release', 301, '/down.html', (response) => send(response, 'page', { ...HTML, etag: '"1"' })],
    ['/Release', 302, '/sso/Release', (response) => send(response, 'page', HTML)],
    ['/a/index.html', 307, '/', (response) => send(response, 'page', HTML)],
    ['/a.deb', 302, '/notice.txt', (response) => send(response, 'page', { 'content-type': 'text/plain', etag: '"1"' })],
    ['/a.json', 303, '/error', (response) => send(response, '{}', { 'content-type': 'application/json' })],
    ['/a.deb', 302, '/login', (response) => response.writeHead(404).end()],
    ['/a.deb', 200, '/a.deb', (response) => send(response, 'page', HTML)],
  ])('%s, by %i at %s, is out of reach', async (path, status, location, answer) => {
    const origin = httpOrigin(await redirecting(status, location, answer));
    for (const call of ['stat', 'read'])
      await expect(origin[call](path)).rejects.toThrow(/UNAVAILABLE.*some other page/);
  });

  test.each([
    ['/a.deb', 302, '/blobs/9f86d0?signed', { etag: '"1"', 'content-type': 'application/octet-stream' }],
    ['/a.html', 308, '/a', HTML],
    ['/latest.txt', 302, '/1.2.txt', { etag: '"1"', 'content-type': 'text/plain' }],
  ])('%s, by %i at %s, is the file', async (path, status, location, headers) => {
    const url = await redirecting(status, location, (response) => send(response, 'file', headers));
    expect(`${await readAll(httpOrigin(url), path)}`).toBe('file');
  });

  test.each([401, 403, 404, 429, 500, 'a notice'])('a listed file that gets %s keeps its version', async (trouble) => {
    let isWell = true;
    const url = await serverOf('f', (_, response) => {
      if (isWell) return send(response, 'one');
      return trouble === 'a notice' ? send(response, 'Back soon', HTML) : response.writeHead(trouble).end();
    });
    const origin = httpOrigin(url);
    const [before] = await origin.list('/');
    isWell = false;
    expect(await origin.list('/')).toEqual([{ ...before, problem: expect.any(String) }]);
  });

  test.each(['/a.deb', '/InRelease', '/Packages', '/a.json', '/a.txt', '/Release.gpg'])(
    'a static notice, which has validators of its own, is not %s',
    async (path) => {
      const notice = '\n<!DOCTYPE html><title>Back soon</title>';
      const origin = httpOrigin(await webServer((_, response) => send(response, notice, { ...HTML, etag: '"n"' })));
      for (const call of ['stat', 'read'])
        await expect(origin[call](path)).rejects.toThrow(/UNAVAILABLE.*some other page/);
    },
  );

  test('a notice that has gone by the time it is examined is not the file either', async () => {
    let turn = 0;
    const url = await webServer((_, response) =>
      turn++ === 0
        ? send(response, '<html>', { ...HTML, etag: '"n"' })
        : send(response, 'file', { ...HTML, etag: '"1"' }),
    );
    await expect(httpOrigin(url).read('/a.deb')).rejects.toThrow(/some other page/);
  });

  describe('a notice that is given for every name', () => {
    const notice = (response, headers = { etag: '"n"' }) => send(response, 'Back soon', { ...HTML, ...headers });

    test.each([
      ['/tool', { etag: '"n"' }],
      ['/bin/install.sh', { 'last-modified': MODIFIED }],
      ['/tool', {}],
    ])('is not %s, with the validators %j', async (path, validators) => {
      const origin = httpOrigin(await webServer((_, response) => notice(response, validators)));
      for (const call of ['stat', 'read']) await expect(origin[call](path)).rejects.toThrow(/some other page/);
    });

    test('is recognised where HEAD is refused, and each server has its own ETag', async () => {
      let turn = 0;
      const url = await webServer(({ method }, response) =>
        method === 'HEAD'
          ? response.writeHead(405).end()
          : notice(response, { etag: `"${turn++}"`, 'last-modified': MODIFIED }),
      );
      await expect(httpOrigin(url).stat('/tool')).rejects.toThrow(/some other page/);
    });

    test('is not the file if it is taken down while it is examined', async () => {
      let turn = 0;
      const url = await webServer(({ url }, response) => {
        if (turn++ === 0) return notice(response);
        return url === '/tool' ? send(response, 'file') : response.writeHead(404).end();
      });
      await expect(httpOrigin(url).read('/tool')).rejects.toThrow(/some other page/);
    });

    test.each(['/tool', '/simple/demo/index.html', '/a.html'])('does not replace the copy of %s', async (path) => {
      let isWell = true;
      const url = await webServer(({ url }, response) => {
        if (!isWell) return notice(response);
        return url === path ? send(response, 'file', { ...HTML, etag: '"1"' }) : response.writeHead(404).end();
      });
      const { edge, front } = await mirrorOf(url, { listings: false });
      expect(await ask(front, `/m${path}`)).toMatchObject({ status: 200, text: 'file' });
      isWell = false;
      await edge.refresh('/m');
      expect(await ask(front, `/m${path}`)).toMatchObject({ status: 200, text: 'file' });
    });

    test('hides no other page, and costs one request for each version of it', async () => {
      const asked = [];
      const url = await webServer(({ url }, response) => {
        asked.push(url);
        return url === '/d/about' ? send(response, 'Our story', { ...HTML, etag: '"1"' }) : notice(response);
      });
      const origin = httpOrigin(url);
      const known = await origin.probe('/d/about');
      expect(await origin.probe('/d/about', { known })).toEqual(known);
      expect(asked).toEqual(['/d/about', '/d/covey-no-such-file', '/d/about']);
    });

    test.each(['/', '/app/'])('is not suspected in the page of a single-page application at %s', async (folder) => {
      const asked = [];
      const url = await webServer(({ url }, response) => {
        asked.push(url);
        return url.startsWith(`/pub${folder}`) ? notice(response) : response.writeHead(404).end();
      });
      const path = `${folder}index.html`;
      const known = { path, kind: 'file', size: 1, modifiedAt: 0, version: '"old"' };
      expect(await httpOrigin(`${url}pub/`).probe(path, { known })).toMatchObject({ version: '"n"' });
      expect(asked.filter((url) => !url.startsWith('/pub/'))).toEqual([]);
    });

    test('is not suspected in the page that unknown names redirect to', async () => {
      const url = await webServer(({ url }, response) =>
        url === '/home' ? notice(response) : response.writeHead(302, { location: '/home' }).end(),
      );
      expect(`${await readAll(httpOrigin(url), '/home')}`).toBe('Back soon');
    });
  });

  test('a file that is merely labelled as HTML is the file', async () => {
    const url = await webServer((_, response) => send(response, '!<arch>', { ...HTML, etag: '"1"' }));
    expect(`${await readAll(httpOrigin(url), '/a.deb')}`).toBe('!<arch>');
  });

  test('a notice with a link to the parent is no empty directory', async () => {
    const url = await webServer((_, response) => send(response, 'Back soon. <a href="../">Go back</a>', HTML));
    await expect(httpOrigin(url).list('/pool')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });

  test('a directory that redirects to the index of the root is not that directory', async () => {
    const url = await redirecting(302, '/', (response) => response.end(indexOf()));
    await expect(httpOrigin(url).list('/pool')).rejects.toThrow(/some other page/);
  });
});

describe('listings', () => {
  test("Caddy's index is read, also that of an empty directory", async () => {
    const row = (name, is_dir) => ({ name, size: 3, url: `./${name}`, mod_time: '2024-01-01T00:00:00Z', is_dir });
    const pages = { '/': [row('d/', true), row('f', false)], '/d/': null };
    const origin = httpOrigin(
      await webServer(({ url }, response) =>
        url in pages ? response.end(JSON.stringify(pages[url])) : send(response, 'one'),
      ),
    );
    expect(await origin.list('/')).toMatchObject([
      { path: '/d', kind: 'directory' },
      { path: '/f', kind: 'file' },
    ]);
    expect(await origin.list('/d')).toEqual([]);
  });

  test("a folder's own page is content, and what it links to or leaves out is served", async () => {
    const page = '<a href="../">up</a><a href="a.whl#sha256=1">a</a><a href="deep/b.whl">b</a><a href="dead.whl">c</a>';
    const files = {
      '/': page,
      '/index.html': page,
      '/a.whl': 'a',
      '/deep/b.whl': 'b',
      '/unlinked': 'u',
      '/.hidden': 'h',
    };
    const url = await webServer(({ url }, response) =>
      url in files ? send(response, files[url]) : response.writeHead(404).end(),
    );
    expect(paths(await httpOrigin(url).list('/'))).toEqual(['/a.whl', '/deep', '/index.html']);
    const { front } = await mirrorOf(url, {});
    for (const path of ['/', '/a.whl', '/deep/b.whl', '/unlinked'])
      expect((await ask(front, `/m${path}`)).text).toBe(files[path]);
    expect((await ask(front, '/m/.hidden')).status).toBe(404);
  });

  test('a notice that is given for every path is no page of a folder', async () => {
    const url = await webServer((_, response) => send(response, 'Back soon'));
    await expect(httpOrigin(url).list('/d')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });

  test("a mirror of a mirror sees past a folder's own page", async () => {
    const front = lasting(await serveHttp(memoryOrigin({ files: { '/index.html': 'page', '/unlinked': '' } })));
    expect(paths(await httpOrigin(front.url).list('/'))).toEqual(['/index.html', '/unlinked']);
  });
});

describe('without listings', () => {
  test.each(['/pub/d/index.html', '/pub/d/'])("a folder's page is found at %s", async (place) => {
    const url = await webServer(({ url }, response) =>
      url === place ? send(response, 'page', HTML) : response.writeHead(403).end(),
    );
    const { front } = await mirrorOf(`${url}pub/`, { listings: false });
    expect(await ask(front, '/m/d/')).toMatchObject({ status: 200, text: 'page' });
  });

  test('no path leads out of the mount', async () => {
    const asked = [];
    const url = await webServer(({ url }, response) => asked.push(url) && response.writeHead(404).end());
    const { front } = await mirrorOf(`${url}pub/`, { listings: false });
    const ways = [
      '../x',
      '%2e%2e/x',
      '..%2fx',
      '%252e%252e/x',
      '..%5cx',
      'a%5c..%5c..%5cx',
      '..;/x',
      '..%3Fx',
      '..%23x',
      '..%20/x',
      'a%252f..%252f..%252fx',
    ];
    for (const way of ways) expect([400, 403, 404], way).toContain((await ask(front, `/m/${way}`)).status);
    expect(asked).toEqual([]);
    await ask(front, '/m//x%3Fy%23z');
    expect(new Set(asked)).toEqual(new Set(['/pub/x%3Fy%23z']));
  });

  test.each([
    [302, { 'cache-control': 'no-store' }, 0],
    [307, { 'cache-control': 'max-age=5' }, 5000],
    [302, {}, undefined],
    [301, { 'cache-control': 'max-age=5' }, 5000],
    [301, {}, 86_400_000],
  ])('a redirect by %i with %j bounds the lifetime of what it leads to', async (status, headers, lifetimeMs) => {
    const url = await webServer(({ url }, response) =>
      url === '/latest.zip'
        ? response.writeHead(status, { ...headers, location: '/1.zip' }).end()
        : send(response, 'one', { etag: '"1"', 'cache-control': 'max-age=86400' }),
    );
    const { freshness } = await httpOrigin(url, { listings: false }).probe('/latest.zip');
    expect([freshness?.lifetimeMs, freshness?.noStore]).toEqual([lifetimeMs, undefined]);
  });

  test.each([
    [{}, undefined],
    [
      { 'cache-control': 'max-age=9', vary: 'accept, *' },
      { lifetimeMs: 0, mustRevalidate: true },
    ],
    [
      { 'cache-control': 'public, Max-Age="60"', age: '45' },
      { lifetimeMs: 15_000, mustRevalidate: false },
    ],
    [{ 'cache-control': 'max-age=60, s-maxage=5' }, { lifetimeMs: 5000, mustRevalidate: true }],
    [{ 'cache-control': 'max-age=soon' }, { lifetimeMs: 0, mustRevalidate: false }],
    [{ 'cache-control': 'no-cache="a, no-store", max-age=1' }, { lifetimeMs: 1000, mustRevalidate: false }],
    [{ 'cache-control': 'max-age=9, no-cache' }, { lifetimeMs: 0, mustRevalidate: true }],
    [{ 'cache-control': 'private' }, { lifetimeMs: 0, mustRevalidate: true, noStore: true }],
    [
      { date: MODIFIED, expires: 'Mon Jan  1 00:00:30 2024' },
      { lifetimeMs: 30_000, mustRevalidate: false },
    ],
    [
      { date: MODIFIED, expires: '0' },
      { lifetimeMs: 0, mustRevalidate: false },
    ],
  ])('the headers %j allow %j', (headers, freshness) => {
    expect(freshnessOf(headers)).toEqual(freshness);
  });
});

test('bytes that are dropped before a range count as progress', async () => {
  const origin = httpOrigin(await webServer((_, response) => send(response, BIG)));
  const { signal } = new AbortController();
  let events = 0;
  signal.addEventListener('progress', () => events++);
  await readAll(origin, '/f', { start: BIG.length - 1, signal });
  expect(events).toBeGreaterThan(0);
});
