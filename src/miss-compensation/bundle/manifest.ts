import { CoveyError, show } from '../../core/errors.js';
import { isPath, parentOf } from '../../core/paths.js';
import type { FileInfo } from '../../core/storage.js';
import { MAX_BUNDLE_ENTRIES, MAX_MANIFEST_BYTES } from '../limits.js';
import type { TarMember } from './tar.js';

const FORMAT = 'covey-bundle';
const VERSION = 1;
export const MANIFEST_NAME = 'manifest.jsonl';
export const SEAL_NAME = 'manifest.sha256';

/** One line of a manifest. */
export interface BundleEntry extends FileInfo {
  /** When a cache had it from the origin. On a directory, it also says that the manifest names all its children. */
  readonly learnedAt?: number | undefined;
  /** Present if the bundle carries the file's content, and not just its name. */
  readonly sha256?: string | undefined;
}

export interface Manifest {
  /** The origin's id. */
  readonly origin: string;
  /** Sorted by path. */
  readonly entries: readonly BundleEntry[];
}

export function isCarried(entry: BundleEntry): boolean {
  return entry.sha256 !== undefined;
}

/** How an entry appears in the archive, if it does. */
export function memberOf(entry: BundleEntry): TarMember | undefined {
  const { path, kind, size, modifiedAt } = entry;
  if (kind === 'directory') return { name: path === '/' ? 'files/' : `files${path}/`, size: 0, modifiedAt };
  return isCarried(entry) ? { name: `files${path}`, size, modifiedAt } : undefined;
}

export function* linesOf({ origin, entries }: Manifest): Generator<string> {
  yield `${JSON.stringify({ format: FORMAT, version: VERSION, origin })}\n`;
  for (const entry of entries) yield `${JSON.stringify(entry)}\n`;
}

/**
 * The content of the seal: the archive member that holds the manifest's hash, in the form that `sha256sum -c` reads.
 */
export function sealOf(manifestSha256: string): Uint8Array {
  return new TextEncoder().encode(`${manifestSha256}  ${MANIFEST_NAME}\n`);
}

export function corrupt(fault: string): CoveyError {
  return new CoveyError('CORRUPT', `the bundle cannot be used: ${fault}. Copy or export it again.`);
}

export function checkEntryCount(count: number): void {
  if (count <= MAX_BUNDLE_ENTRIES) return;
  const text = `a bundle holds at most ${MAX_BUNDLE_ENTRIES} files and directories. Make several smaller ones.`;
  throw new CoveyError('TOO_LARGE', text);
}

export function checkManifestSize(size: number): void {
  if (size <= MAX_MANIFEST_BYTES) return;
  const text = `the bundle's manifest has ${size} bytes; the limit is ${MAX_MANIFEST_BYTES}. Make several smaller bundles.`;
  throw new CoveyError('TOO_LARGE', text);
}

/** Checks a manifest line by line, so that its text is never in memory as a whole. */
export class ManifestParser {
  #origin: string | undefined;
  readonly #entries: BundleEntry[] = [];
  readonly #directories = new Set<string>();

  add(line: string): void {
    const fields = parseObject(line);
    if (this.#origin === undefined) {
      this.#origin = originIn(fields);
      return;
    }
    const entry = entryOf(fields);
    const { path } = entry;
    if (path <= (this.#entries.at(-1)?.path ?? '')) throw corrupt(`${show(path)} is repeated or out of order`);
    if (entry.kind === 'directory') this.#directories.add(path);
    if (!this.#directories.has(parentOf(path))) throw corrupt(`${show(path)} lies in none of its directories`);
    checkEntryCount(this.#entries.push(entry));
  }

  finish(): Manifest {
    if (this.#origin === undefined) throw corrupt('its manifest is empty');
    return { origin: this.#origin, entries: this.#entries };
  }
}

function parseObject(line: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(line));
  } catch {
    throw corrupt('a line of its manifest is not JSON');
  }
}

function originIn({ format, version, origin }: Record<string, unknown>): string {
  if (format !== FORMAT || typeof origin !== 'string') throw corrupt('its manifest is not that of a Covey bundle');
  if (version === VERSION) return origin;
  const text = `the bundle has format ${show(version)}, and this release reads ${VERSION}. Upgrade Covey.`;
  throw new CoveyError('CORRUPT', text);
}

function entryOf({ path, kind, size, modifiedAt, version, learnedAt, sha256 }: Record<string, unknown>): BundleEntry {
  if (!isPath(path)) throw corrupt(`${show(path)} is not a path within the tree`);
  const isTime = (value: unknown): value is number => Number.isFinite(value);
  if (
    (kind === 'file' || kind === 'directory') &&
    typeof size === 'number' &&
    Number.isSafeInteger(size) &&
    size >= 0 &&
    isTime(modifiedAt) &&
    typeof version === 'string' &&
    (learnedAt === undefined || isTime(learnedAt)) &&
    (sha256 === undefined || (kind === 'file' && typeof sha256 === 'string' && /^[0-9a-f]{64}$/.test(sha256)))
  ) {
    return { path, kind, size, modifiedAt, version, learnedAt, sha256 };
  }
  throw corrupt(`the entry for ${show(path)} is malformed`);
}
