import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readConfig } from '../../../src/cli/mirror/config.js';
import { scratchFolder } from '../../support/scratch.js';

function save(content) {
  const file = join(scratchFolder(), 'mirror.json');
  writeFileSync(file, content);
  return file;
}

const SAMPLE = `{
  // The café's files.
  "mounts": { "/café": { "folder": "files" }, "/a": "ftp://example.org/pub", "/b": { "webdav": "https://example.org/b" } },
  "directory": {},
  "edge": { "maxBytes": "1.5 GiB" },
}`;

test.each([
  ['plain UTF-8', SAMPLE],
  ['a byte-order mark and CRLF', `\uFEFF${SAMPLE.replaceAll('\n', '\r\n')}`],
  ['UTF-16', Buffer.from(`\uFEFF${SAMPLE}`, 'utf16le')],
  ['big-endian UTF-16 without a mark', Buffer.from(SAMPLE, 'utf16le').swap16()],
])('a config in %s reads the same', (_, content) => {
  const file = save(content);
  const { node, edge } = readConfig(file);
  expect(Object.entries(node.mounts).map(([path, { id }]) => [path, id])).toEqual([
    ['/café', pathToFileURL(join(dirname(file), 'files')).href],
    ['/a', 'ftp://example.org/pub/'],
    ['/b', 'https://example.org/b/'],
  ]);
  expect(edge.options.maxBytes).toBe(1.5 * 2 ** 30);
});

test("a mount's options and the operators are read", () => {
  const options = { listings: false, include: ['/pool'], exclude: ['*.iso'], lifetimes: { Release: 0 }, lifetimeMs: 9 };
  const mounts = { '/a': { url: 'https://example.org/', ...options }, '/b': { folder: '.', exclude: ['.git'] } };
  const { node, http } = readConfig(
    save(JSON.stringify({ mounts, directory: {}, edge: {}, http: { operators: { op: 'x' } } })),
  );
  expect(node.mountOptions).toEqual({ '/a': options, '/b': { exclude: ['.git'] } });
  expect([node.mounts['/a'].listings, http.options.operators]).toEqual([false, { op: 'x' }]);
});

/** The mistake is on line 2. */
const beside = (line) => `{ "mounts": { "/a": { "folder": "." } }, "directory": {}, "edge": {},\n${line}\n}`;
const mounted = (line) => `{ "directory": {}, "mounts": {\n${line}\n} }`;
const edge = (line) => `{ "mounts": { "/a": { "folder": "." } },\n"edge": ${line}\n}`;

test.each([
  ['', ' is empty'],
  ['[]', ':1:1: the config must be an object'],
  ['{}', ':1:1: the config needs "mounts"'],
  [Buffer.from(SAMPLE, 'latin1'), ':2:13: this is not UTF-8'],
  [' '.repeat(2_000_000), ' is over the limit'],
  ['['.repeat(100_000), ' is nested too deeply'],
  [beside('"name": "a" "store": "b"'), ':2:13: this is not JSON: comma expected'],
  [beside('"htpp": {}'), ':2:1: the config has no setting "htpp". It takes mounts,'],
  [beside('"edge": {}'), ':2:1: edge is set twice'],
  [beside('"http": { "port": "80" }'), ':2:19: http.port must be a whole number from 0 to 65535, but it is "80"'],
  [beside('"http": { "allow": ["::1", "lan"] }'), ':2:28: http.allow[1] must be an IP address'],
  [beside('"http": { "users": { "me": 1234 } }'), ':2:28: http.users.me must be a string that is not empty, or'],
  [beside('"http": { "tls": { "key": "none.pem" } }'), ':2:27: cannot read '],
  [beside('"ftp": { "passivePorts": [9, 1] }'), ':2:26: ftp.passivePorts[1] must be a whole number from 9'],
  [beside('"transport": { "secret": { "env": "COVEY_UNSET" } }'), ':2:35: transport.secret.env names the environment'],
  [mounted('"a": "http://example.org/"'), ':2:1: the path of a mount must be absolute'],
  [mounted('"/a": { "folder": "." }, "/a/b": { "folder": "." }'), ':2:26: the mounts "/a" and "/a/b" overlap'],
  [mounted('"/a": "/srv/files"'), ':2:7: mounts["/a"] must be an http, https, ftp or ftps URL. For a local folder'],
  [mounted('"/a": { "user": "me" }'), ':2:7: mounts["/a"] needs exactly one of url, webdav and folder'],
  [edge('{}'), ':2:9: edge needs a directory server'],
  [edge('{ "directories": ["host"] }'), ':2:27: edge.directories[0] must be "HOST:PORT"'],
  [edge('{ "directories": ["h:1"], "maxBytes": "1,5 GB" }'), ':2:47: edge.maxBytes must be a number of bytes, or'],
])('mistake %# is named with its place', (content, message) => {
  const file = save(content);
  expect(() => readConfig(file)).toThrow(`INVALID_ARGUMENT: ${file}${message}`);
});

test('a secret can come from the environment', () => {
  vi.stubEnv('COVEY_TEST_PASSWORD', 'from outside');
  onTestFinished(() => void vi.unstubAllEnvs());
  const { ftp } = readConfig(save(beside('"ftp": { "users": { "me": { "env": "COVEY_TEST_PASSWORD" } } }')));
  expect(ftp.options.users).toEqual({ me: 'from outside' });
});
