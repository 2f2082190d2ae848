import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createDirectoryServer, createEdge, memoryNetwork } from 'covey-cache';
import { ftpOrigin, serveFtp } from 'covey-cache/ftp';
import { httpOrigin, serveHttp } from 'covey-cache/http';
import { diskStore } from 'covey-cache/node';
import { describe, expect, test } from 'vitest';
import { startNginx, startVsftpd } from '../support/file-servers.js';
import { BROKEN_BODIES, lasting, withBodies } from '../support/loopback.js';
import { scratchFolder } from '../support/scratch.js';
import { AWKWARD_FILES, digest, digestsOf, digestsOnDisk, writeTree } from '../support/trees.js';

const BIG = AWKWARD_FILES['/big.bin'];

/** Runs a client in `cwd`, with none of the user's settings or proxies. */
const client = (cwd, program, ...args) =>
  promisify(execFile)(program, args, {
    cwd,
    env: { PATH: process.env.PATH, HOME: scratchFolder(), LC_ALL: 'C.UTF-8' },
  });

/** An edge with a cold cache, in front of nginx at /web and vsftpd at /ftp. */
async function mirror(scheme, alter = (edge) => edge) {
  const root = writeTree(scratchFolder(), AWKWARD_FILES);
  const [nginx, vsftpd] = await Promise.all([startNginx(root), startVsftpd(root)]);
  for (const server of [nginx, vsftpd]) lasting({ close: server.stop });
  const mounts = {
    '/web': httpOrigin(`http://${nginx.host}:${nginx.port}/html/`),
    '/ftp': ftpOrigin(`ftp://${vsftpd.host}:${vsftpd.port}/`),
  };
  const network = memoryNetwork();
  const store = lasting(await diskStore(scratchFolder()));
  lasting(createDirectoryServer({ transport: network.transport('directory'), mounts }));
  const edge = lasting(createEdge({ transport: network.transport('edge'), directories: ['directory'], mounts, store }));
  const front = lasting(await (scheme === 'http' ? serveHttp : serveFtp)(alter(edge)));
  return { url: front.url, edge, into: scratchFolder() };
}

function expectBothTrees(folder) {
  for (const mount of ['web', 'ftp']) expect(digestsOnDisk(join(folder, mount))).toEqual(digestsOf(AWKWARD_FILES));
}

describe.each(['http', 'ftp'])('over %s', (scheme) => {
  test('curl fetches every file, and a range', async () => {
    const { url, into } = await mirror(scheme);
    const paths = Object.keys(AWKWARD_FILES).flatMap((path) => [`web${path}`, `ftp${path}`]);
    const pairs = paths.flatMap((path) => ['-o', path, url + path.split('/').map(encodeURIComponent).join('/')]);
    expect((await client(into, 'curl', '-sSfg', '-r', '100-109', '-o', 'part', `${url}ftp/big.bin`)).stderr).toBe('');
    expect(readFileSync(join(into, 'part'))).toEqual(BIG.subarray(100, 110));
    await client(into, 'curl', '-sSfg', '--fail-early', '--create-dirs', ...pairs);
    expectBothTrees(into);
  });

  test('wget fetches the tree, and each file crosses from its origin once', async () => {
    const { url, into, edge } = await mirror(scheme);
    const options = [
      '-nv',
      '-r',
      '-l',
      'inf',
      '-nH',
      '-R',
      'index.html*',
      '--restrict-file-names=nocontrol',
      '--no-glob',
    ];
    for (const _ of ['cold', 'warm']) await client(into, 'wget', ...options, url);
    expectBothTrees(into);
    const treeBytes = Object.values(AWKWARD_FILES).reduce((sum, data) => sum + data.length, 0);
    expect(edge.status().originBytes).toBe(2 * treeBytes);
  });

  test('wget resumes a download', async () => {
    const { url, into } = await mirror(scheme);
    for (const mount of ['web', 'ftp']) {
      // Zeros in place of the real start show that the rest alone was sent.
      mkdirSync(join(into, mount));
      writeFileSync(join(into, mount, 'big.bin'), Buffer.alloc(1_234_567));
      for (const _ of ['cut', 'whole']) await client(join(into, mount), 'wget', '-nv', '-c', `${url}${mount}/big.bin`);
      const expected = Buffer.concat([Buffer.alloc(1_234_567), BIG.subarray(1_234_567)]);
      expect(digest(readFileSync(join(into, mount, 'big.bin')))).toBe(digest(expected));
    }
  });

  test('lftp mirrors the tree', async () => {
    const { url, into } = await mirror(scheme);
    await client(into, 'lftp', '-c', `set net:max-retries 1; open ${url}; mirror --parallel=3 . .`);
    expectBothTrees(into);
  });

  test('curl and wget both see a download that fails at its very end', async () => {
    const broken = (edge) => ({ stat: edge.stat.bind(edge), list: edge.list.bind(edge), read: edge.read.bind(edge) });
    const { url, into } = await mirror(scheme, (edge) =>
      withBodies(broken(edge), BROKEN_BODIES['fails after its last byte']),
    );
    await expect(client(into, 'curl', '-sSf', '-o', 'f', `${url}web/big.bin`)).rejects.toThrow(/curl: \((18|56)\)/);
    await expect(client(into, 'wget', '--tries=1', `${url}web/big.bin`)).rejects.toMatchObject({ code: 4 });
  });
});
