import { createHash } from 'node:crypto';
import { chmodSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { collectBytes } from '../../src/core/bytes.js';

/** The same bytes on every run, and with no period that could hide a wrong offset. */
export const noise = (length, seed = 'noise') =>
  createHash('shake256', { outputLength: length }).update(seed).digest() as Buffer;

export const digest = (bytes) => createHash('sha256').update(bytes).digest('hex');

export const AWKWARD_FILES = {
  '/empty': Buffer.alloc(0),
  '/big.bin': noise(3_000_000),
  '/with space.txt': Buffer.from('space'),
  '/100% #1 a+b&c=d?.txt': Buffer.from('marks'),
  '/%2E%2E': Buffer.from('not dots'),
  '/日本語/é ü.txt': Buffer.from('unicode'),
  '/a/b/c/<b>"it\'s".txt': Buffer.from('markup'),
  '/a/key:value [1] {x}*.txt': Buffer.from('pattern'),
  [`/a/${'long-'.repeat(30)}.txt`]: Buffer.from('long'),
};

export function writeTree(root, files) {
  chmodSync(root, 0o777);
  for (const [path, data] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), data);
  }
  return root;
}

export const digestsOf = (files) =>
  Object.fromEntries(Object.entries(files).map(([path, data]) => [path, digest(data)]));

export function digestsOnDisk(root) {
  const files = readdirSync(root, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const paths = files.map((entry) => join(entry.parentPath, entry.name));
  return Object.fromEntries(paths.map((path) => [path.slice(root.length), digest(readFileSync(path))]));
}

/** Every file of an origin, as its listings give it. */
export async function walk(origin, path = '/') {
  const files = [];
  for (const info of await origin.list(path))
    files.push(...(info.kind === 'file' ? [info] : await walk(origin, info.path)));
  return files;
}

export async function readAll(origin, path, range) {
  return Buffer.from(await collectBytes((await origin.read(path, range)).body));
}
