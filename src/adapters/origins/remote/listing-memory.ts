import { reasonOf, show } from '../../../core/errors.js';
import { isValidated, UNVALIDATED } from '../../../core/file-versions.js';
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
  /** Undefined if the file must be asked about at the next listing. */
  readonly row: string | undefined;
  readonly rowSince: number;
  readonly askedAt: number;
  readonly info: FileInfo;
}

interface Asking {
  ask(known: FileInfo | undefined): Promise<FileInfo | undefined>;
  /** Any other error fails the whole listing. */
  concernsOneFile(error: unknown): boolean;
  /** Whether the listing may name files that have been deleted. */
  readonly mayBeAbsent?: boolean;
}

/**
 * A listing is too coarse to give versions, so each file must be asked about by itself. This remembers the answers
 * for as long as a file's row in the listing stays the same, so that a poll of a quiet tree costs only its listings.
 */
export class ListingMemory {
  /** Entries by path, least recently asked first. */
  readonly #entries = new Map<string, Entry>();

  last(path: string): FileInfo | undefined {
    return this.#entries.get(path)?.info;
  }

  /**
   * `row` is what the listing says of the file's time and size. Without a time in it, pass undefined. A file that cannot
   * be looked up is given with a `problem`: the listing still names it, so it has not been deleted.
   */
  async recall(path: string, row: string | undefined, asking: Asking): Promise<FileInfo | undefined> {
    const now = systemClock.now();
    const found = this.#entries.get(path);
    const known = row !== undefined && found?.row === row ? found : undefined;
    if (known && known.askedAt - known.rowSince >= ROW_STABLE_AFTER_MS && now - known.askedAt < RECHECK_MS) {
      return known.info;
    }
    const doubted = (problem: string): FileInfo => ({
      ...(found?.info ?? { path, kind: 'file', size: 0, modifiedAt: 0, version: UNVALIDATED, provisional: true }),
      problem,
    });
    let info: FileInfo | undefined;
    try {
      info = await asking.ask(found?.info);
    } catch (error) {
      if (asking.concernsOneFile(error)) return doubted(reasonOf(error));
      throw error;
    }
    if (!info && found && !asking.mayBeAbsent) return doubted(`the server lists ${show(path)}, but does not find it.`);
    this.#entries.delete(path);
    if (info && this.#hasRoom(now))
      this.#entries.set(path, { row, rowSince: known?.rowSince ?? now, askedAt: now, info });
    return info;
  }

  /** Takes in what a `stat` or `read` saw, so that the next listing agrees with it. */
  correct(path: string, info: FileInfo | undefined): void {
    const entry = this.#entries.get(path);
    if (!entry || entry.info.version === info?.version) return;
    this.#entries.set(path, { ...entry, row: undefined, info: info && isValidated(info.version) ? info : entry.info });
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
