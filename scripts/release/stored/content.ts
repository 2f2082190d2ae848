// The files that the scenarios store, and the comparison of what comes back.
import { deepStrictEqual } from 'node:assert';
import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import type { Origin } from 'covey-cache';

/** Content by path. Undefined stands for a file that must not exist. */
export type Files = Readonly<Record<string, Uint8Array | undefined>>;

/** Bytes that depend only on `seed` and never repeat, so that a block in the wrong place shows. */
export function bytes(seed: string, size = 1000): Uint8Array {
  return new Uint8Array(createHash('shake256', { outputLength: size }).update(seed).digest());
}

export const FILES = {
  '/docs/empty': new Uint8Array(),
  '/docs/plan.txt': bytes('plan'),
  '/docs/größe/日本語 🐦.txt': bytes('unicode'),
  // This file spans several of a disk store's blocks, and two of an edge's pieces.
  '/docs/large.bin': bytes('large', 2_500_000),
} satisfies Files;

/** A short stand-in for content, which keeps the message of a failed comparison readable. */
export function fingerprint(data: Uint8Array | undefined): string {
  return data ? `${data.length} bytes, SHA-256 ${createHash('sha256').update(data).digest('hex')}` : 'no content';
}

/** Reads to its end what a store's or an origin's `read` gave. */
export async function bodyOf(read: { body: AsyncIterable<Uint8Array> } | undefined): Promise<Uint8Array | undefined> {
  return read && buffer(read.body);
}

/** Rejects unless `read` gives exactly the expected content for each path. */
export async function expectContent(
  expected: Files,
  read: (path: string) => Promise<Uint8Array | undefined>,
): Promise<void> {
  for (const [path, data] of Object.entries(expected)) {
    deepStrictEqual({ path, content: fingerprint(await read(path)) }, { path, content: fingerprint(data) });
  }
}

/** Rejects unless the tree under /docs lists exactly the expected files, with their sizes. */
export async function expectListing(expected: Files, tree: Pick<Origin, 'list'>): Promise<void> {
  const listed: Record<string, number> = {};
  const directories = ['/docs'];
  for (const directory of directories) {
    for (const { kind, path, size } of await tree.list(directory)) {
      if (kind === 'directory') directories.push(path);
      else listed[path] = size;
    }
  }
  const sizes = Object.entries(expected).flatMap(([path, data]) => (data ? [[path, data.length]] : []));
  deepStrictEqual(listed, Object.fromEntries(sizes));
}
