import type { InvariantCheck } from '../../../core/assert.js';
import { parentOf } from '../../../core/paths.js';
import type { OfflineFileRecord } from '../../records.js';

/** The rank of a file that no hoard covers. That of a hoarded file is its priority, which is at least 0. */
export const UNHOARDED = -1;
/** The rank of a file with a change, which nothing evicts. */
export const CHANGED = Number.POSITIVE_INFINITY;

/** Counts the bytes in the store by rank, and picks what to evict: the lowest rank first, and in it the least recent. */
export class Space {
  readonly maxBytes: number;
  #hoards: ReadonlyMap<string, number> = new Map();
  /** For each rank, the sizes of its files by path, least recently used first, and their sum. */
  readonly #tiers = new Map<number, { bytes: number; readonly sizes: Map<string, number> }>();
  /** Blobs that are being written, and that no record names yet. */
  readonly #claims = new Map<string, { readonly size: number; readonly rank: number }>();

  constructor(maxBytes: number) {
    this.maxBytes = maxBytes;
  }

  /** Priorities by path. */
  get hoards(): ReadonlyMap<string, number> {
    return this.#hoards;
  }

  get files(): number {
    return [...this.#tiers.values()].reduce((count, tier) => count + tier.sizes.size, 0);
  }

  setHoards(hoards: ReadonlyMap<string, number>): void {
    const tiers = [...this.#tiers];
    this.#hoards = hoards;
    this.#tiers.clear();
    for (const [rank, { sizes }] of tiers) {
      for (const [path, size] of sizes) this.#enter(rank === CHANGED ? rank : this.rankOf(path), path, size);
    }
  }

  /** The priority of the nearest hoard at or above `path`. */
  rankOf(path: string): number {
    for (let above = path; ; above = parentOf(above)) {
      const priority = this.#hoards.get(above);
      if (priority !== undefined || above === '/') return priority ?? UNHOARDED;
    }
  }

  /** Counts the record `next` in place of `old`, and makes the file the most recently used of its rank. */
  replace(old: OfflineFileRecord | undefined, next: OfflineFileRecord | undefined): void {
    const tier = old && this.#tiers.get(this.#tierOf(old));
    if (tier?.sizes.delete(old?.path ?? '')) tier.bytes -= bytesOf(old);
    if (next?.copy || next?.change?.content) this.#enter(this.#tierOf(next), next.path, bytesOf(next));
  }

  claim(blob: string, size: number, rank: number): void {
    this.#claims.set(blob, { size, rank });
  }

  release(blob: string | undefined): void {
    if (blob !== undefined) this.#claims.delete(blob);
  }

  /** The bytes held or claimed by files of at least `rank`. */
  bytesFrom(rank: number): number {
    let bytes = 0;
    for (const [other, tier] of this.#tiers) if (other >= rank) bytes += tier.bytes;
    for (const claim of this.#claims.values()) if (claim.rank >= rank) bytes += claim.size;
    return bytes;
  }

  /**
   * The files to evict so that `size` more bytes of `rank` fit, or undefined if they cannot. A hoarded file never
   * evicts one of the same priority. If it did, each walk of a tree that is too large would evict the files that it had
   * just fetched, and fetch them all again the next time.
   */
  victimsFor(size: number, rank: number, isBusy: (path: string) => boolean): string[] | undefined {
    const protectedFrom = Math.max(rank, 0);
    if (size > 0 && this.bytesFrom(protectedFrom) + size > this.maxBytes) return undefined;
    let excess = size > 0 ? this.bytesFrom(UNHOARDED) + size - this.maxBytes : 0;
    const victims: string[] = [];
    for (const [other, { sizes }] of [...this.#tiers].sort(([a], [b]) => a - b)) {
      if (other >= protectedFrom) break;
      for (const [path, bytes] of sizes) {
        if (excess <= 0) return victims;
        if (isBusy(path)) continue;
        victims.push(path);
        excess -= bytes;
      }
    }
    // Files that are locked cannot be evicted now. A hoard or a change is let in all the same, which exceeds `maxBytes`
    // until the next claim evicts them.
    return excess <= 0 || rank !== UNHOARDED ? victims : undefined;
  }

  /** The files with content that one of `rank` may evict, in the order in which they go. */
  *evictableBy(rank: number): Generator<string> {
    for (const [other, { sizes }] of [...this.#tiers].sort(([a], [b]) => a - b)) {
      if (other < Math.max(rank, 0)) yield* sizes.keys();
    }
  }

  isClaimed(blob: string): boolean {
    return this.#claims.has(blob);
  }

  /** Checks that the tiers count exactly the content of `records`, each file at its rank. */
  checkInvariants(check: InvariantCheck, records: ReadonlyMap<string, OfflineFileRecord>): void {
    const held = [...records.values()].filter((record) => record.copy || record.change?.content);
    for (const record of held) {
      const counted = this.#tiers.get(this.#tierOf(record))?.sizes.get(record.path);
      check.that(counted === bytesOf(record), 'the content of a file is counted at its rank', record.path);
    }
    check.that(held.length === this.files, 'only files with content are counted');
    for (const [rank, { bytes, sizes }] of this.#tiers) {
      const total = [...sizes.values()].reduce((sum, size) => sum + size, 0);
      check.that(bytes === total, 'the bytes of a rank are those of its files', rank);
    }
  }

  #tierOf(record: OfflineFileRecord): number {
    return record.change ? CHANGED : this.rankOf(record.path);
  }

  #enter(rank: number, path: string, size: number): void {
    const tier = this.#tiers.get(rank) ?? { bytes: 0, sizes: new Map<string, number>() };
    this.#tiers.set(rank, tier);
    tier.sizes.set(path, size);
    tier.bytes += size;
  }
}

export function bytesOf(record: OfflineFileRecord | undefined): number {
  return (record?.copy?.size ?? 0) + (record?.change?.content?.size ?? 0);
}
