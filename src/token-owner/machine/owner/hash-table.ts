import { grown } from '../../../core/arrays.js';
import { scramble } from '../../../core/hash.js';

const MIN_CELLS = 64;
/** The table grows when more than this share of its cells is taken. Runs of taken cells then stay short. */
const MAX_LOAD = 0.7;

/**
 * A large map from keys to objects, for keys that come from other nodes.
 *
 * A `Map` follows a chain of entries and looks at each one's key, and in a large table every one of those is a fetch from main
 * memory. This table keeps the hashes side by side (open addressing with linear probing), so it looks only at the key that
 * matches. A `Map` remains faster for a string that it has seen before, which is why local hits use one.
 */
export class HashTable<V extends object> {
  readonly #seed: number;
  /** Two numbers for each cell: the key's hash, and the place of its value in `#records`, or 0 if the cell is free. */
  #cells = new Int32Array(2 * MIN_CELLS);
  /** Each key, followed by its value. A record never moves, so an iteration can go on while the table changes. */
  #records: (string | V | undefined)[] = [];
  /** No record has been used from this place on. */
  #end = 0;
  readonly #freeRecords: number[] = [];
  /** A request looks its key up several times in a row. */
  #latestKey: string | undefined;
  #latestHash = 0;

  /** A secret `seed` keeps anyone from choosing keys that all have one hash. */
  constructor(seed: number) {
    this.#seed = scramble(seed);
  }

  get(key: string): V | undefined {
    const place = this.#cells[this.#cellOf(key) + 1] as number;
    return place === 0 ? undefined : (this.#records[place] as V);
  }

  set(key: string, value: V): void {
    const cell = this.#cellOf(key);
    let place = this.#cells[cell + 1] as number;
    if (place === 0) {
      place = this.#freeRecords.pop() ?? this.#newRecord();
      this.#records[place - 1] = key;
      this.#cells[cell] = this.#latestHash;
      this.#cells[cell + 1] = place;
    }
    this.#records[place] = value;
    if (this.#end > this.#cells.length * MAX_LOAD) this.#grow();
  }

  delete(key: string): void {
    const cells = this.#cells;
    const mask = cells.length - 2;
    let hole = this.#cellOf(key);
    const place = cells[hole + 1] as number;
    if (place === 0) return;
    this.#records[place - 1] = undefined;
    this.#records[place] = undefined;
    this.#freeRecords.push(place);
    // A search stops at a free cell. So each later key of the run moves into the hole, unless its search starts after it.
    for (let cell = (hole + 2) & mask; cells[cell + 1] !== 0; cell = (cell + 2) & mask) {
      if (((cell - ((cells[cell] as number) & mask)) & mask) < ((cell - hole) & mask)) continue;
      cells[hole] = cells[cell] as number;
      cells[hole + 1] = cells[cell + 1] as number;
      hole = cell;
    }
    cells[hole + 1] = 0;
  }

  /** Reaches every key that stays in the table meanwhile. It may miss one that is added. */
  *keys(): Generator<string> {
    for (let place = 0; place < this.#end; place += 2) {
      const key = this.#records[place];
      if (key !== undefined) yield key as string;
    }
  }

  /** Where the key's cell starts, or else the free cell that it would take. */
  #cellOf(key: string): number {
    if (key !== this.#latestKey) {
      let hash = this.#seed;
      for (let i = 0; i < key.length; i++) {
        hash = Math.imul(hash ^ key.charCodeAt(i), 0x9e3779b1);
        hash ^= hash >>> 15;
      }
      this.#latestKey = key;
      this.#latestHash = hash;
    }
    const cells = this.#cells;
    const hash = this.#latestHash;
    const mask = cells.length - 2;
    for (let cell = hash & mask; ; cell = (cell + 2) & mask) {
      const place = cells[cell + 1] as number;
      if (place === 0 || (cells[cell] === hash && this.#records[place - 1] === key)) return cell;
    }
  }

  /** Returns the place of its value. */
  #newRecord(): number {
    if (this.#end + 2 > this.#records.length) this.#records = grown(this.#records);
    this.#end += 2;
    return this.#end - 1;
  }

  #grow(): void {
    const old = this.#cells;
    const cells = new Int32Array(2 * old.length);
    const mask = cells.length - 2;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from + 1] === 0) continue;
      let cell = (old[from] as number) & mask;
      while (cells[cell + 1] !== 0) cell = (cell + 2) & mask;
      cells[cell] = old[from] as number;
      cells[cell + 1] = old[from + 1] as number;
    }
    this.#cells = cells;
  }
}
