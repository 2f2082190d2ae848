import type { FileInfo } from '../../../core/storage.js';
import { systemClock } from '../../../runtime/system-clock.js';

/** Listings give times to the minute, so for this long a file can change again and keep its row. */
const ROW_STABLE_AFTER_MS = 61_000;
/**
 * How often a file is asked about even if its row stays the same, in case it was replaced by one of equal time and
 * size.
 */
const RECHECK_MS = 3_600_000;
const MAX_REMEMBERED = 500_000;

interface Entry {
  readonly row: string;
  readonly rowSince: number;
  readonly askedAt: number;
  readonly info: FileInfo;
}

/**
 * A listing is too coarse to give versions, so each file must be asked about by itself. This remembers the answers
 * for as long as a file's row in the listing stays the same, so that a poll of a quiet tree costs only its listings.
 */
export class ListingMemory {
  /** Entries by path, least recently asked first. */
  readonly #entries = new Map<string, Entry>();

  /** `row` is what the listing says of the file's time and size. Without a time in it, pass undefined. */
  async recall(
    path: string,
    row: string | undefined,
    ask: () => Promise<FileInfo | undefined>,
  ): Promise<FileInfo | undefined> {
    const now = systemClock.now();
    const found = this.#entries.get(path);
    const known = found?.row === row ? found : undefined;
    if (known && known.askedAt - known.rowSince >= ROW_STABLE_AFTER_MS && now - known.askedAt < RECHECK_MS) {
      return known.info;
    }
    const info = await ask();
    this.#entries.delete(path);
    if (info && row !== undefined && this.#hasRoom(now)) {
      this.#entries.set(path, { row, rowSince: known?.rowSince ?? now, askedAt: now, info });
    }
    return info;
  }

  /** Takes in what a `stat` or `read` saw, so that the next listing agrees with it. */
  correct(path: string, info: FileInfo | undefined): void {
    if (this.#entries.get(path)?.info.version !== info?.version) this.#entries.delete(path);
  }

  /**
   * Evicts only expired entries. Each poll visits all files in the same order, so evicting the oldest would always
   * remove an entry just before it is needed.
   */
  #hasRoom(now: number): boolean {
    if (this.#entries.size < MAX_REMEMBERED) return true;
    for (const [path, { askedAt }] of this.#entries) {
      if (now - askedAt < 2 * RECHECK_MS) break;
      this.#entries.delete(path);
    }
    return this.#entries.size < MAX_REMEMBERED;
  }
}

export function directoryInfo(path: string): FileInfo {
  return { path, kind: 'directory', size: 0, modifiedAt: 0, version: 'directory' };
}
