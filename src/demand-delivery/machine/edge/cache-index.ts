import type { NodeId } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { isUnvalidated } from '../../../core/file-versions.js';
import { isWithin } from '../../../core/paths.js';
import { setNewest } from '../../../core/recency.js';
import { MAX_ANNOUNCED_LENGTH, MAX_FILES } from '../../limits.js';
import type { Announcement, MirrorMessage } from '../../messages.js';
import { checksumOf } from '../digests.js';
import type { EdgeCopy } from './content.js';
import type { EdgeStep } from './outputs.js';

const FILES_PER_MESSAGE = 500;
/** The length of an announcement, not counting its path and version. */
const ANNOUNCEMENT_OVERHEAD = 96;

/**
 * Marks a copy that is newer than the version in the tree, because the origin changed after the last poll. Until `until`,
 * the copy is served to those who ask for the listed `version`. The copy of a file without a validator is always one.
 */
interface StandIn {
  readonly version: string;
  until: number;
  /**
   * Only the edge that read the origin gives a stand-in to other edges, and only until this time. Otherwise a's could
   * expire and be fetched again from b, then b's from a, and a version that the origin has withdrawn would be served for ever.
   */
  readonly offeredUntil: number | undefined;
}

interface Holding {
  readonly copy: EdgeCopy;
  readonly announcement: Announcement;
  readonly standIn: StandIn | undefined;
  reads: number;
  /** Only a look-up can confirm the copy. A walk will not do: a listing misses a change that keeps the file's row. */
  isDoubted?: boolean;
}

/**
 * Decides what the store holds, within `maxBytes`, and tells the other edges of each change. A file's room is `reserved`
 * while it arrives, `held` while it is served, and `retired` from when it is outdated until it is erased.
 */
export class CacheIndex {
  bytes = 0;
  evictions = 0;
  readonly #step: EdgeStep;
  readonly #maxBytes: number;
  readonly #audience: () => readonly NodeId[];
  /** By path, least recently read first. */
  readonly #held = new Map<string, Holding>();
  /** Room for files that are arriving, by fetch. */
  readonly #reserved = new Map<number, { size: number; reads: number }>();
  /** The sizes of outdated copies that are kept only until their readers finish or their room is needed. */
  readonly #retired = new Map<number, number>();
  /** How many reads are using the blobs of each fetch. */
  readonly #readers = new Map<number, number>();
  readonly #unvalidated = new Map<string, StandIn>();
  #reservedBytes = 0;

  constructor(step: EdgeStep, maxBytes: number, audience: () => readonly NodeId[]) {
    this.#step = step;
    this.#maxBytes = maxBytes;
    this.#audience = audience;
  }

  get files(): number {
    return this.#held.size;
  }

  get paths(): string[] {
    return [...this.#held.keys()];
  }

  get(path: string): Holding | undefined {
    return this.#held.get(path);
  }

  find(now: number, path: string, version: string, reader: 'client' | 'edge'): EdgeCopy | undefined {
    const { copy, standIn } = this.#held.get(path) ?? {};
    if (copy?.info.version === version && !isUnvalidated(version)) return copy;
    if (standIn?.version !== version || now >= standIn.until) return undefined;
    return reader === 'client' || now < (standIn.offeredUntil ?? now) ? copy : undefined;
  }

  /** Ends the lifetimes of the copies in a directory that only a new download can confirm. */
  expireUnvalidated(directory: string): void {
    for (const [path, standIn] of this.#unvalidated) if (isWithin(path, directory)) standIn.until = this.#step.now;
  }

  doubtWithin(directory: string): void {
    for (const [path, holding] of this.#held) if (isWithin(path, directory)) holding.isDoubted = true;
  }

  confirm(path: string): void {
    const holding = this.#held.get(path);
    if (holding?.isDoubted) holding.isDoubted = false;
  }

  readersOf(fetch: number): number {
    return this.#readers.get(fetch) ?? 0;
  }

  isReserved(fetch: number): boolean {
    return this.#reserved.has(fetch);
  }

  hasRoomFor(size: number): boolean {
    return this.bytes + size <= this.#maxBytes && this.#held.size < MAX_FILES;
  }

  /** Makes room for a file, unless it would not fit beside the others that are arriving. */
  reserve(fetch: number, size: number): boolean {
    if (this.#reservedBytes + size > this.#maxBytes) return false;
    for (const id of this.#retired.keys()) if (!this.hasRoomFor(size)) this.#eraseRetired(id);
    for (const [path, { copy }] of this.#held) {
      if (this.hasRoomFor(size)) break;
      this.evictions++;
      this.drop(path);
      this.#eraseRetired(copy.id);
    }
    this.#reserved.set(fetch, { size, reads: this.#readers.get(fetch) ?? 0 });
    this.#reservedBytes += size;
    this.bytes += size;
    return true;
  }

  /** Turns a reservation into a holding. */
  add(copy: EdgeCopy, standIn: StandIn | undefined): void {
    const reservation = this.#unreserve(copy.id);
    if (!reservation) return;
    const { path, size, modifiedAt, version } = copy.info;
    const announcement = { path, size, modifiedAt, version, checksum: checksumOf(copy.digests) };
    this.drop(path);
    this.#held.set(path, { copy, announcement, standIn, reads: reservation.reads });
    if (standIn && isUnvalidated(standIn.version)) this.#unvalidated.set(path, standIn);
    this.#tell({ type: 'have', files: [announcement] });
  }

  /** Gives up a reservation, if there still is one. */
  release(fetch: number): void {
    const reservation = this.#unreserve(fetch);
    if (reservation) this.#retire(fetch, reservation.size);
  }

  drop(path: string): void {
    const holding = this.#held.get(path);
    if (!holding) return;
    this.#held.delete(path);
    this.#unvalidated.delete(path);
    this.#tell({ type: 'dropped', path });
    this.#retire(holding.copy.id, holding.copy.info.size);
  }

  /** Erases at once whatever a fetch has stored. */
  spoil(fetch: number, path: string): void {
    this.release(fetch);
    if (this.#held.get(path)?.copy.id === fetch) this.drop(path);
    this.#eraseRetired(fetch);
  }

  onReadBegan(fetch: number, path: string): void {
    this.#readers.set(fetch, (this.#readers.get(fetch) ?? 0) + 1);
    const reservation = this.#reserved.get(fetch);
    if (reservation) reservation.reads++;
    const holding = this.#held.get(path);
    if (holding?.copy.id !== fetch) return;
    holding.reads++;
    setNewest(this.#held, path, holding);
  }

  onReadEnded(fetch: number): void {
    const left = (this.#readers.get(fetch) ?? 1) - 1;
    if (left > 0) this.#readers.set(fetch, left);
    else {
      this.#readers.delete(fetch);
      this.#eraseRetired(fetch);
    }
  }

  /** Tells a new neighbour what is held. If that is too much, the files that were read longest ago are left out. */
  announceAll(to: NodeId): void {
    const all: Announcement[] = [];
    let length = 0;
    for (const { announcement } of [...this.#held.values()].reverse()) {
      length += announcement.path.length + announcement.version.length + ANNOUNCEMENT_OVERHEAD;
      if (length > MAX_ANNOUNCED_LENGTH) break;
      all.push(announcement);
    }
    for (let first = 0; first < all.length; first += FILES_PER_MESSAGE) {
      this.#step.send(to, { type: 'have', files: all.slice(first, first + FILES_PER_MESSAGE) });
    }
  }

  checkInvariants(check: InvariantCheck): void {
    let reservedBytes = 0;
    for (const { size } of this.#reserved.values()) reservedBytes += size;
    let bytes = reservedBytes;
    for (const [path, { copy }] of this.#held) {
      bytes += copy.info.size;
      const isOnlyHeld = !this.#reserved.has(copy.id) && !this.#retired.has(copy.id);
      check.that(copy.info.path === path && isOnlyHeld, 'a copy is held under its own path, and counted once', path);
    }
    for (const [fetch, size] of this.#retired) {
      bytes += size;
      check.that(this.#readers.has(fetch), 'an outdated copy is kept only while it is being read', fetch);
    }
    check.that(reservedBytes === this.#reservedBytes && bytes === this.bytes, 'the byte counts match the copies');
    check.that(bytes <= this.#maxBytes, 'the store holds no more than maxBytes');
  }

  #unreserve(fetch: number): { size: number; reads: number } | undefined {
    const reservation = this.#reserved.get(fetch);
    this.#reserved.delete(fetch);
    this.#reservedBytes -= reservation?.size ?? 0;
    return reservation;
  }

  #retire(fetch: number, size: number): void {
    this.#retired.set(fetch, size);
    if (!this.#readers.has(fetch)) this.#eraseRetired(fetch);
  }

  #eraseRetired(fetch: number): void {
    const size = this.#retired.get(fetch);
    if (size === undefined) return;
    this.#retired.delete(fetch);
    this.bytes -= size;
    this.#step.emit({ type: 'erase', fetch, size });
  }

  #tell(message: MirrorMessage): void {
    for (const edge of this.#audience()) this.#step.send(edge, message);
  }
}
