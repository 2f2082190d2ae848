/** The fields of a slot, by their index in the view of their type. A record has 40 bytes. */
export enum Float {
  ExpiresAt = 0,
  UsedAt = 1,
  /** The time under which the entry stands in its queue. It lags `UsedAt` until the entry reaches the head. */
  FiledAt = 2,
}

export enum Short {
  Route = 12,
  /** Flags and the number of the entry's queue in the high byte, and how often the entry was used in the low one. */
  Usage = 13,
}

export enum Word {
  Charge = 7,
  /** The entry's place in its queue. */
  Position = 8,
}

/** How long before the entry expires a refresh is due, as a 32-bit float. */
export const AHEAD_MS = 9;

export const FLOATS = 5;
export const WORDS = 10;
export const SHORTS = 20;

/**
 * The numbers of all entries, in one buffer that is seen through a view for each type. A cache is far larger than the
 * processor's, so what a hit or an eviction needs of an entry lies side by side, where one fetch from memory brings it all.
 */
export class Slots {
  floats = new Float64Array(0);
  words = new Uint32Array(0);
  shorts = new Uint16Array(0);
  singles = new Float32Array(0);

  /** Makes room for `count` records in all. */
  grow(count: number): void {
    const floats = new Float64Array(count * FLOATS);
    const words = new Uint32Array(floats.buffer);
    words.set(this.words);
    this.floats = floats;
    this.words = words;
    this.shorts = new Uint16Array(floats.buffer);
    this.singles = new Float32Array(floats.buffer);
  }
}
