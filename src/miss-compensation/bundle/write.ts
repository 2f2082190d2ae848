import { sha256 } from '#sha256';
import { concatBytes, toHex } from '../../core/bytes.js';
import { hasCode } from '../../core/errors.js';
import type { BundleOptions } from '../api.js';
import { DamagedCopy } from '../errors.js';
import {
  type BundleEntry,
  checkManifestSize,
  isCarried,
  linesOf,
  MANIFEST_NAME,
  type Manifest,
  memberOf,
  SEAL_NAME,
  sealOf,
} from './manifest.js';
import { Progress } from './progress.js';
import { endOfArchive, headerOf, paddingAfter } from './tar.js';

const CHUNK_BYTES = 64 * 1024;

type Open = (entry: BundleEntry) => AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** Produces a bundle. Small pieces are joined, so that each chunk is worth a write. */
export async function* writeBundle(
  manifest: Manifest,
  open: Open,
  onProgress?: BundleOptions['onProgress'],
): AsyncGenerator<Uint8Array> {
  let pending: Uint8Array[] = [];
  let pendingBytes = 0;
  for await (const piece of piecesOf(manifest, open, new Progress(manifest.entries, onProgress))) {
    if (piece.length > 0) pending.push(piece);
    pendingBytes += piece.length;
    if (pendingBytes < CHUNK_BYTES) continue;
    yield concatBytes(pending);
    pending = [];
    pendingBytes = 0;
  }
  if (pendingBytes > 0) yield concatBytes(pending);
}

async function* piecesOf(manifest: Manifest, open: Open, progress: Progress): AsyncGenerator<Uint8Array> {
  // A tar header states its member's size before the content. The manifest may be large, so it is generated twice, once
  // to measure it and once to write it, and never kept in memory.
  const hash = sha256();
  let size = 0;
  for (const chunk of manifestChunks(manifest)) {
    hash.update(chunk);
    size += chunk.length;
  }
  checkManifestSize(size);
  const seal = sealOf(toHex(hash.digest()));
  yield headerOf({ name: MANIFEST_NAME, size, modifiedAt: 0 });
  yield* manifestChunks(manifest);
  yield paddingAfter(size);
  yield* [headerOf({ name: SEAL_NAME, size: seal.length, modifiedAt: 0 }), seal, paddingAfter(seal.length)];

  for (const entry of manifest.entries) {
    const member = memberOf(entry);
    if (member) yield headerOf(member);
    if (isCarried(entry)) yield* contentOf(entry, open, progress);
  }
  yield endOfArchive();
}

/**
 * Yields a file's content, and checks its hash on the way. Damage is then found by the exporter, who can fetch the file
 * again, and not by the importer, who cannot.
 */
async function* contentOf(entry: BundleEntry, open: Open, progress: Progress): AsyncGenerator<Uint8Array> {
  const hash = sha256();
  try {
    for await (const chunk of open(entry)) {
      hash.update(chunk);
      progress.add(0, chunk.length);
      yield chunk;
    }
  } catch (error) {
    throw hasCode(error, 'CORRUPT') ? new DamagedCopy(entry.path, error) : error;
  }
  if (toHex(hash.digest()) !== entry.sha256) throw new DamagedCopy(entry.path);
  progress.add(1, 0);
  yield paddingAfter(entry.size);
}

function* manifestChunks(manifest: Manifest): Generator<Uint8Array> {
  const utf8 = new TextEncoder();
  let text = '';
  for (const line of linesOf(manifest)) {
    text += line;
    if (text.length < CHUNK_BYTES) continue;
    yield utf8.encode(text);
    text = '';
  }
  yield utf8.encode(text);
}
