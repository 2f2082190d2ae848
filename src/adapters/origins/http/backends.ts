import { isValidated } from '../../../core/file-versions.js';
import { setNewest, trimOldest } from '../../../core/recency.js';
import type { FileInfo } from '../../../core/storage.js';
import { systemClock } from '../../../runtime/system-clock.js';

/** With two servers that are picked at random, one look in 256 misses the other one this often. */
export const MAX_LOOKS = 8;
const MAX_FILES = 100_000;
const MAX_TAGS = 16;
/** After this long, two tags must be seen side by side again. */
const EQUAL_FOR_MS = 3_600_000;

/** Asks about the file again, on a new connection. `count` runs from 1. */
export type LookAgain = (count: number) => Promise<FileInfo | undefined>;

/**
 * One host name may stand for several servers, each with validators of its own for the same file. A new ETag is then no
 * proof of a change. What tells the two apart is whether the old one comes back: a file that has changed never shows it
 * again. Two tags that are served side by side, with the same size and time, are taken for one version.
 */
export class Backends {
  /** Whether the servers have ever been seen to disagree. */
  disagree = false;
  readonly #equalTags = new Map<string, { readonly versions: ReadonlySet<string>; readonly until: number }>();

  /** Whether `seen` is the content that `known` names. */
  async isSameContent(known: FileInfo, seen: FileInfo, lookAgain: LookAgain): Promise<boolean> {
    if (known.version === seen.version) return true;
    if (!mayBeAlike(known, seen) || !haveOneTime(known, seen)) return false;
    const now = systemClock.now();
    const found = this.#equalTags.get(seen.path);
    const proven = found && now < found.until && found.versions.has(known.version) ? found : undefined;
    if (proven?.versions.has(seen.version)) return true;
    if (!(await this.#comesBack(known, lookAgain))) return false;
    const versions = new Set([known.version, seen.version, ...(proven?.versions ?? [])].slice(0, MAX_TAGS));
    setNewest(this.#equalTags, seen.path, { versions, until: proven?.until ?? now + EQUAL_FOR_MS });
    trimOldest(this.#equalTags, MAX_FILES);
    return true;
  }

  /** Whether some server still has `known`, although one has answered with `seen`, which has another time. */
  async isStillServed(known: FileInfo, seen: FileInfo, lookAgain: LookAgain): Promise<boolean> {
    return mayBeAlike(known, seen) && !haveOneTime(known, seen) && this.#comesBack(known, lookAgain);
  }

  async #comesBack(known: FileInfo, lookAgain: LookAgain): Promise<boolean> {
    for (let count = 1; count <= MAX_LOOKS; count++) {
      const seen = await lookAgain(count);
      if (seen?.kind !== 'file') return false;
      if (seen.version !== known.version) continue;
      this.disagree = true;
      return true;
    }
    return false;
  }
}

/** A size of 0 may be one that the server did not give. */
function mayBeAlike(a: FileInfo, b: FileInfo): boolean {
  return isValidated(a.version) && isValidated(b.version) && (a.size === b.size || a.size === 0 || b.size === 0);
}

function haveOneTime(a: FileInfo, b: FileInfo): boolean {
  return a.modifiedAt > 0 && a.modifiedAt === b.modifiedAt;
}
