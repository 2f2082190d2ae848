import { joinPath, nameOf, parentOf } from '../../../core/paths.js';
import { decodePage, encodePage, type Row, type TreeEntry } from './page.js';

const MAX_PAGE_ROWS = 64;
const MIN_PAGE_ROWS = 8;

interface Page {
  readonly firstKey: string;
  readonly bytes: Uint8Array;
}

interface OpenPage {
  readonly index: number;
  readonly rows: Row[];
  changed: boolean;
}

/**
 * Entries by path, packed into small sorted pages so that an entry costs little more than its name and version.
 * The order is by directory and then by name: a listing is one run, and a directory precedes all that it holds.
 * A page's bytes never change, so a snapshot is a list of references, and it is sent and stored as it is.
 */
export class Tree {
  readonly #pages: Page[] = [];
  /** The page last used stays decoded, which makes a run of neighbouring changes cheap. */
  #open: OpenPage | undefined;
  #size = 0;

  constructor(pages: readonly Uint8Array[] = []) {
    this.append(pages);
  }

  get size(): number {
    return this.#size;
  }

  /** Adds the next pages of a snapshot. */
  append(pages: readonly Uint8Array[]): void {
    this.#close();
    for (const bytes of pages) {
      const rows = decodePage(bytes);
      // Copied, or each page would keep its whole message alive.
      if (rows[0]) this.#pages.push({ firstKey: rows[0].key, bytes: new Uint8Array(bytes) });
      this.#size += rows.length;
    }
  }

  /**
   * Call this after a run of changes. Otherwise the next query would pack the changed page, and where pages are split
   * would depend on which queries were made.
   */
  pack(): void {
    this.#close();
  }

  snapshot(): Uint8Array[] {
    this.#close();
    return this.#pages.map((page) => page.bytes);
  }

  get(path: string): TreeEntry | undefined {
    const key = keyOf(path);
    const { rows } = this.#visit(key);
    const row = rows[countBefore(rows, (other) => other.key < key)];
    return row?.key === key ? entryOf(row) : undefined;
  }

  set({ path, kind, size, modifiedAt, version }: TreeEntry): void {
    const key = keyOf(path);
    const page = this.#visit(key);
    const at = countBefore(page.rows, (other) => other.key < key);
    const replaced = page.rows[at]?.key === key ? 1 : 0;
    page.rows.splice(at, replaced, { key, kind, size, modifiedAt, version });
    page.changed = true;
    this.#size += 1 - replaced;
    if (page.rows.length > MAX_PAGE_ROWS) this.#close();
  }

  delete(path: string): void {
    const key = keyOf(path);
    const page = this.#visit(key);
    const at = countBefore(page.rows, (other) => other.key < key);
    if (page.rows[at]?.key !== key) return;
    page.rows.splice(at, 1);
    page.changed = true;
    this.#size--;
  }

  /** Sorted by name. */
  children(path: string): TreeEntry[] {
    return [...this.#scan(`${path}\0`)].filter((entry) => entry.path !== path);
  }

  /** Every entry. The tree must not change meanwhile. */
  entries(): Generator<TreeEntry> {
    return this.#scan('');
  }

  *#scan(prefix: string): Generator<TreeEntry> {
    this.#close();
    for (let index = this.#indexOf(prefix); ; index++) {
      const page = this.#pages[index];
      if (!page) return;
      for (const row of decodePage(page.bytes)) {
        if (row.key.startsWith(prefix)) yield entryOf(row);
        else if (row.key > prefix) return;
      }
    }
  }

  #indexOf(key: string): number {
    return Math.max(0, countBefore(this.#pages, (page) => page.firstKey <= key) - 1);
  }

  #visit(key: string): OpenPage {
    if (this.#open?.index === this.#indexOf(key)) return this.#open;
    this.#close();
    const index = this.#indexOf(key);
    const page = this.#pages[index];
    this.#open = { index, rows: page ? decodePage(page.bytes) : [], changed: false };
    return this.#open;
  }

  /** Packs the open page again, split if it has grown too long and joined to the next if it is nearly empty. */
  #close(): void {
    const open = this.#open;
    this.#open = undefined;
    if (!open?.changed) return;
    const next = open.rows.length < MIN_PAGE_ROWS ? this.#pages[open.index + 1] : undefined;
    const rows = next ? [...open.rows, ...decodePage(next.bytes)] : open.rows;
    const parts = rows.length > MAX_PAGE_ROWS ? [rows.splice(0, rows.length >> 1), rows] : [rows];
    const pages = parts.flatMap((part) => (part[0] ? [{ firstKey: part[0].key, bytes: encodePage(part) }] : []));
    this.#pages.splice(open.index, next ? 2 : 1, ...pages);
  }
}

/** Joins directory and name by a NUL, which no path holds and which sorts before every other character. */
function keyOf(path: string): string {
  return `${parentOf(path)}\0${nameOf(path)}`;
}

function entryOf({ key, kind, size, modifiedAt, version }: Row): TreeEntry {
  const split = key.indexOf('\0');
  return { path: joinPath(key.slice(0, split), key.slice(split + 1)), kind, size, modifiedAt, version };
}

/** The length of the leading run for which `isBefore` holds. */
function countBefore<T>(sorted: readonly T[], isBefore: (item: T) => boolean): number {
  let low = 0;
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >> 1;
    if (isBefore(sorted[middle] as T)) low = middle + 1;
    else high = middle;
  }
  return low;
}
