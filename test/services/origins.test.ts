import { execFileSync } from 'node:child_process';
import { readFileSync, symlinkSync, truncateSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ftpOrigin } from 'covey-cache/ftp';
import { httpOrigin, webdavOrigin } from 'covey-cache/http';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collectBytes } from '../../src/core/bytes.js';
import { startApache, startNginx, startVsftpd } from '../support/file-servers.js';
import { expectContract } from '../support/origin-contract.js';
import { scratchFolder } from '../support/scratch.js';
import { AWKWARD_FILES, noise, readAll, walk, writeTree } from '../support/trees.js';

const KINDS = {
  'nginx index pages': [startNginx, (at) => httpOrigin(`http://${at}/html`)],
  'nginx JSON index': [startNginx, (at) => httpOrigin(`http://${at}/json/`)],
  'Apache plain index': [startApache, (at) => httpOrigin(`http://${at}/plain/`)],
  'Apache fancy index': [startApache, (at) => httpOrigin(`http://${at}/fancy/`)],
  'Apache table index': [startApache, (at) => httpOrigin(`http://${at}/table/`)],
  WebDAV: [startApache, (at) => webdavOrigin(`http://${at}/dav/`)],
  vsftpd: [startVsftpd, (at) => ftpOrigin(`ftp://${at}/`)],
};

async function serve(kind, files) {
  const [start, open] = KINDS[kind];
  const root = writeTree(scratchFolder(), files);
  const server = await start(root);
  onTestFinished(() => server.stop());
  const at = `${server.host}:${server.port}`;
  return { root, server, at, origin: open(at), another: () => open(at) };
}

const bytes = (text) => Buffer.from(text);

test.each(Object.keys(KINDS))('%s: list, stat and read agree on awkward names and ranges', async (kind) => {
  await expectContract((await serve(kind, AWKWARD_FILES)).origin);
});

describe.each(['nginx index pages', 'WebDAV', 'vsftpd'])('%s', (kind) => {
  test('a change within the same minute and of the same size is a new version', async () => {
    const { root, origin } = await serve(kind, { '/f': 'one' });
    utimesSync(join(root, 'f'), 1_700_000_001, 1_700_000_001);
    const [before] = await origin.list('/');
    writeFileSync(join(root, 'f'), 'two');
    utimesSync(join(root, 'f'), 1_700_000_002, 1_700_000_002);
    const [after] = await origin.list('/');
    expect(after.version).not.toBe(before.version);
    expect(after.modifiedAt).toBe(1_700_000_002_000);
  });

  test('a file that is overwritten during a read fails that read short of its end', async () => {
    const { root, origin } = await serve(kind, { '/f': noise(1000) });
    truncateSync(join(root, 'f'), 30_000_000);
    utimesSync(join(root, 'f'), 1000, 1000);
    let seen = 0;
    const reading = async () => {
      for await (const chunk of (await origin.read('/f')).body) {
        if (seen === 0) writeFileSync(join(root, 'f'), 'new', { flag: 'r+' });
        seen += chunk.length;
      }
    };
    await expect(reading()).rejects.toMatchObject({ code: 'CONFLICT' });
    expect(seen).toBeLessThan(30_000_000);
  });

  test('a server that is down is unreachable, and is used again once it is back', async () => {
    const { server, origin, another } = await serve(kind, { '/f': 'one' });
    await origin.list('/');
    await server.halt();
    for (const call of ['list', 'stat', 'read']) {
      await expect(another()[call]('/f')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    }
    await server.restart('kept');
    expect(`${await readAll(origin, '/f')}`).toBe('one');
  });
});

test('a directory with a page of its own does not fail the walk', async () => {
  const { origin } = await serve('nginx index pages', { '/docs/index.html': '<h1>Manual</h1>', '/f': 'one' });
  expect((await walk(origin)).map(({ path }) => path)).toEqual(['/docs/index.html', '/f']);
});

describe('FTP', () => {
  test('links are followed within the origin, and never out of it or in a circle', async () => {
    const { root, at } = await serve('vsftpd', { '/secret': 'secret', '/pub/d/f': 'inside' });
    const links = { file: 'd/f', dir: 'd', out: '../secret', 'out *': '../secret', chain: 'out', up: '..', loop: '.' };
    for (const [name, target] of Object.entries({ ...links, dangling: 'no' }))
      symlinkSync(target, join(root, 'pub', name));
    const origin = ftpOrigin(`ftp://${at}/pub`);
    expect((await walk(origin)).map(({ path }) => path)).toEqual(['/d/f', '/dir/f', '/file']);
    expect(`${await readAll(origin, '/file')}`).toBe('inside');
    for (const path of ['/out', '/out *', '/chain', '/up/secret']) {
      await expect(origin.read(path), path).rejects.toMatchObject({ code: 'FORBIDDEN' });
    }
  });

  test('a name with a line break spoils no other name', async () => {
    const { origin } = await serve('vsftpd', { '/a': 'a', '/z\nDELE a': 'z' });
    expect((await origin.list('/')).map(({ path }) => path)).toEqual(['/a']);
  });

  test('calls queue up when the server allows fewer connections than the origin would open', async () => {
    await using server = await startVsftpd(writeTree(scratchFolder(), { '/f': 'one' }), ['max_per_ip=2']);
    const origin = ftpOrigin(`ftp://${server.host}:${server.port}/`);
    const contents = await Promise.all(Array.from({ length: 12 }, () => readAll(origin, '/f')));
    expect(contents.join('')).toBe('one'.repeat(12));
  });

  test('ftps checks the certificate and encrypts listings and files', async () => {
    const pem = join(scratchFolder(), 'server.pem');
    const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1'];
    const key = ['-newkey', 'rsa:2048', '-nodes', '-keyout', `${pem}.key`];
    execFileSync('openssl', ['req', '-x509', ...key, ...subject, '-out', pem], { stdio: 'ignore' });
    const tls = ['ssl_enable', 'allow_anon_ssl', 'force_anon_logins_ssl', 'force_anon_data_ssl'].map((o) => `${o}=YES`);
    const files = [`rsa_cert_file=${pem}`, `rsa_private_key_file=${pem}.key`];
    await using server = await startVsftpd(writeTree(scratchFolder(), { '/f': 'one' }), [...tls, ...files]);
    const url = `ftps://${server.host}:${server.port}/`;
    await expect(ftpOrigin(url).list('/')).rejects.toThrow(/UNAVAILABLE.*self.signed/);
    const origin = ftpOrigin(url, { tls: { ca: readFileSync(pem) } });
    expect(await origin.list('/')).toHaveLength(1);
    expect(`${await readAll(origin, '/f')}`).toBe('one');
  });
});

describe('WebDAV', () => {
  const conflict = { code: 'CONFLICT' };

  test('a version from the weak first second stays good for the next change', async () => {
    const { root, at, origin } = await serve('WebDAV', {});
    const path = '/new dir/é/100% #1.txt';
    const first = await origin.write(path, bytes('one'), { ifVersion: null });
    const second = await origin.write(path, bytes('two'), { ifVersion: first.version });
    expect(second.version).not.toBe(first.version);
    expect(await origin.stat(path)).toEqual(second);
    expect(readFileSync(join(root, path), 'utf8')).toBe('two');

    // Apache marks a tag as weak until the file's time is a second past, so this one stays weak for a while.
    const soon = new Date(Date.now() + 1000);
    utimesSync(join(root, path), soon, soon);
    const head = await fetch(`http://${at}/dav${encodeURI(path).replace('#', '%23')}`, { method: 'HEAD' });
    expect(head.headers.get('etag')).toMatch(/^W\//);
    await origin.remove(path, { ifVersion: (await origin.stat(path)).version });
    expect(await origin.list('/new dir/é')).toEqual([]);
  });

  test('a change under the wrong version alters nothing', async () => {
    const { origin } = await serve('WebDAV', {});
    const { version } = await origin.write('/d/f', bytes(''), { ifVersion: null });
    const before = await walk(origin);
    await expect(origin.write('/d/f', bytes('x'), { ifVersion: null })).rejects.toMatchObject(conflict);
    await expect(origin.write('/d/f', bytes('x'), { ifVersion: '"a"\r\nx: y' })).rejects.toMatchObject(conflict);
    await expect(origin.write('/gone', bytes('x'), { ifVersion: version })).rejects.toMatchObject(conflict);
    await expect(origin.write('/d/f/below', bytes('x'), { ifVersion: null })).rejects.toMatchObject(conflict);
    await expect(origin.write('/d', bytes('x'), { ifVersion: null })).rejects.toMatchObject(conflict);
    await expect(origin.remove('/d/f', { ifVersion: '"other"' })).rejects.toMatchObject(conflict);
    await expect(origin.remove('/d', { ifVersion: 'directory' })).rejects.toMatchObject(conflict);
    expect(await walk(origin)).toEqual(before);
  });

  test('of writers that race to create or replace a file, exactly one wins', async () => {
    const { origin, another } = await serve('WebDAV', {});
    const contents = [0, 1, 2, 3].map((writer) => noise(2_000_000, `${writer}`));
    let ifVersion = null;
    for (let round = 0; round < 3; round++) {
      const results = await Promise.allSettled(contents.map((data) => another().write('/d/f', data, { ifVersion })));
      const outcomes = results.map((result) =>
        result.reason?.code === 'CONFLICT' ? 'lost' : (result.reason ?? 'won'),
      );
      expect(outcomes.toSorted()).toEqual(['lost', 'lost', 'lost', 'won']);
      const file = await origin.read('/d/f');
      expect(contents[outcomes.indexOf('won')].equals(await collectBytes(file.body))).toBe(true);
      ifVersion = results[outcomes.indexOf('won')].value.version;
      expect(file.info.version).toBe(ifVersion);
    }
  });

  test('a URL that is no share is unreachable, not empty', async () => {
    const { at } = await serve('WebDAV', { '/f': 'one' });
    for (const url of [`http://${at}/dav/typo/`, `http://${at}/plain/`]) {
      await expect(webdavOrigin(url).read('/f')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
      await expect(webdavOrigin(url).remove('/f', { ifVersion: 'v' })).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    }
  });
});
