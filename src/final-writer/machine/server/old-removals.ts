import { trimOldest } from '../../../core/recency.js';
import { MAX_OLD_REMOVALS } from '../../limits.js';
import type { FileFacts } from '../../messages.js';
import { compareVersions, exists, type FileVersion, isStandIn, justAbove } from '../../version.js';

/**
 * The latest tombstones that have left the catalog. The version vector says only that a file must have been removed, and
 * only while the catalog is whole. A tombstone holds whatever has happened to the catalog, and also tells which versions
 * the remover knew of.
 */
export class OldRemovals {
  /** Oldest first. */
  readonly #byPath = new Map<string, FileFacts>();
  /** Counts the changes. */
  revision = 0;

  get all(): FileFacts[] {
    return [...this.#byPath.values()];
  }

  get(path: string): FileFacts | undefined {
    return this.#byPath.get(path);
  }

  add({ path, version, resolved }: FileFacts): void {
    const known = this.#byPath.get(path);
    const tombstone = version && !exists(version) ? standInOf(version) : undefined;
    const isNewer = compareVersions(tombstone, known?.version) > 0;
    if (!isNewer && !resolved) return;
    this.#byPath.delete(path);
    this.#byPath.set(path, {
      path,
      version: isNewer ? tombstone : known?.version,
      resolved: resolved ?? known?.resolved,
    });
    this.revision++;
    trimOldest(this.#byPath, MAX_OLD_REMOVALS);
  }

  standInFor(path: string): FileVersion | undefined {
    return this.#byPath.get(path)?.version;
  }
}

/**
 * An old tombstone returns to the catalog only as a stand-in. The file may have been written and removed again since, and
 * a real tombstone would let a copy from that time in behind it.
 */
export function standInOf(tombstone: FileVersion): FileVersion {
  if (isStandIn(tombstone)) return tombstone;
  const { stamp, modifiedAt, ancestors, gaps } = tombstone;
  return { stamp: justAbove(stamp), modifiedAt, ancestors: [], standsFor: { ancestors: [stamp, ...ancestors], gaps } };
}
