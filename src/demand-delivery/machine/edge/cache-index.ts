import type { NodeId } from '../../../core/adapters.js';
import { setNewest } from '../../../core/recency.js';
import { type Announcement, type MirrorMessage, send } from '../../messages.js';
import { checksumOf } from '../digests.js';
import type { EdgeCopy, EdgeOutput } from './inputs.js';

const MAX_FILES = 500_000;
const FILES_PER_MESSAGE = 500;
/** What a new neighbour is told of, in characters. Much more would overflow the session's queue, and so reset it. */
const MAX_ANNOUNCED_LENGTH = 32 * 1024 * 1024;
/** An announcement besides its path and version. */
const ANNOUNCEMENT_OVERHEAD = 96;

/** The origin gave a newer version than the tree lists. For a while, the copy stands in for the listed one. */
interface StandIn {
  readonly version: string;
  readonly until: number;
  /** Only the edge that read the origin passes it on as such. Otherwise two edges could renew it for ever. */
  readonly fromOrigin: boolean;
}

interface Holding {
  readonly copy: EdgeCopy;
  readonly announcement: Announcement;
  readonly standIn: StandIn | undefined;
  reads: number;
}

/** Decides what the store holds, within `maxBytes`, and keeps the other edges told. */
export class CacheIndex {
  bytes = 0;
  evictions = 0;
  readonly #maxBytes: number;
  readonly #audience: () => readonly NodeId[];
  /** By path, least recently read first. */
  readonly #held = new Map<string, Holding>();
  /** Room for files that are arriving, by fetch. */
  readonly #reserved = new Map<number, { size: number; reads: number }>();
  /** The sizes of outdated copies that are kept only until their readers finish or their room is needed. */
  readonly #retired = new Map<number, number>();
  readonly #readers = new Map<number, number>();
  #reservedBytes = 0;

  constructor(maxBytes: number, audience: () => readonly NodeId[]) {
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
    if (copy?.info.version === version) return copy;
    const standsIn = standIn?.version === version && now < standIn.until && (standIn.fromOrigin || reader === 'client');
    return standsIn ? copy : undefined;
  }

  isBeingRead(fetch: number): boolean {
    return this.#readers.has(fetch);
  }

  hasRoomFor(size: number): boolean {
    return this.bytes + size <= this.#maxBytes && this.#held.size < MAX_FILES;
  }

  /** Makes room for a file, unless it would not fit beside the others that are arriving. */
  reserve(fetch: number, size: number, out: EdgeOutput[]): boolean {
    if (this.#reservedBytes + size > this.#maxBytes) return false;
    for (const id of this.#retired.keys()) if (!this.hasRoomFor(size)) this.#eraseRetired(id, out);
    for (const [path, { copy }] of this.#held) {
      if (this.hasRoomFor(size)) break;
      this.evictions++;
      this.drop(path, out);
      this.#eraseRetired(copy.id, out);
    }
    this.#reserved.set(fetch, { size, reads: this.#readers.get(fetch) ?? 0 });
    this.#reservedBytes += size;
    this.bytes += size;
    return true;
  }

  /** Turns a reservation into a holding. */
  add(copy: EdgeCopy, standIn: StandIn | undefined, out: EdgeOutput[]): void {
    const reservation = this.#unreserve(copy.id);
    if (!reservation) return;
    const { path, size, modifiedAt, version } = copy.info;
    const announcement = { path, size, modifiedAt, version, checksum: checksumOf(copy.digests) };
    this.drop(path, out);
    this.#held.set(path, { copy, announcement, standIn, reads: reservation.reads });
    this.#tell({ type: 'have', files: [announcement] }, out);
  }

  /** Gives up a reservation, if there still is one. */
  release(fetch: number, out: EdgeOutput[]): void {
    const reservation = this.#unreserve(fetch);
    if (reservation) this.#retire(fetch, reservation.size, out);
  }

  drop(path: string, out: EdgeOutput[]): void {
    const holding = this.#held.get(path);
    if (!holding) return;
    this.#held.delete(path);
    this.#tell({ type: 'dropped', path }, out);
    this.#retire(holding.copy.id, holding.copy.info.size, out);
  }

  /** Erases at once whatever a fetch has stored. */
  spoil(fetch: number, path: string, out: EdgeOutput[]): void {
    this.release(fetch, out);
    if (this.#held.get(path)?.copy.id === fetch) this.drop(path, out);
    this.#eraseRetired(fetch, out);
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

  onReadEnded(fetch: number, out: EdgeOutput[]): void {
    const left = (this.#readers.get(fetch) ?? 1) - 1;
    if (left > 0) this.#readers.set(fetch, left);
    else {
      this.#readers.delete(fetch);
      this.#eraseRetired(fetch, out);
    }
  }

  /** Where there are too many, the files that were read longest ago are left out. */
  announceAll(to: NodeId, out: EdgeOutput[]): void {
    const all: Announcement[] = [];
    let length = 0;
    for (const { announcement } of [...this.#held.values()].reverse()) {
      length += announcement.path.length + announcement.version.length + ANNOUNCEMENT_OVERHEAD;
      if (length > MAX_ANNOUNCED_LENGTH) break;
      all.push(announcement);
    }
    for (let first = 0; first < all.length; first += FILES_PER_MESSAGE) {
      out.push(send(to, { type: 'have', files: all.slice(first, first + FILES_PER_MESSAGE) }));
    }
  }

  #unreserve(fetch: number): { size: number; reads: number } | undefined {
    const reservation = this.#reserved.get(fetch);
    this.#reserved.delete(fetch);
    this.#reservedBytes -= reservation?.size ?? 0;
    return reservation;
  }

  #retire(fetch: number, size: number, out: EdgeOutput[]): void {
    this.#retired.set(fetch, size);
    if (!this.#readers.has(fetch)) this.#eraseRetired(fetch, out);
  }

  #eraseRetired(fetch: number, out: EdgeOutput[]): void {
    const size = this.#retired.get(fetch);
    if (size === undefined) return;
    this.#retired.delete(fetch);
    this.bytes -= size;
    out.push({ type: 'erase', fetch, size });
  }

  #tell(message: MirrorMessage, out: EdgeOutput[]): void {
    for (const edge of this.#audience()) out.push(send(edge, message));
  }
}
