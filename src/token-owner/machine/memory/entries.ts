import { grown, grownLength } from '../../../core/arrays.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { bytesOf, type KeptBytes } from '../../../core/encoding/kept-bytes.js';
import { ENTRY_OVERHEAD_BYTES } from '../../limits.js';
import type { ValueCodec } from '../codec.js';
import type { CacheItem } from '../inputs.js';
import { Expiries } from './expiries.js';
import { KeyTable } from './key-table.js';
import { NamespaceIndex } from './namespace-index.js';
import type { Policy } from './policy.js';
import { Queues } from './queues.js';
import { AHEAD_MS, FLOATS, Float, SHORTS, Short, Slots, WORDS, Word } from './slots.js';
import { hasTags, TagIndex } from './tag-index.js';

/** Flags share a 16-bit word with the count of uses, which has its low byte. */
export enum Flag {
  Master = 0x100,
  /** This node has the write token. */
  Writable = 0x200,
  /** The entry came here for want of room elsewhere, and has not been used since. */
  Forwarded = 0x400,
  /** A refresh has been asked for. */
  Refreshing = 0x800,
  /** The value is kept for other nodes, as the bytes that it came in. Its first read on this node decodes it. */
  Encoded = 0x1000,
}

/** Decides what becomes of entries that a purge, a lost session or a change of view has covered. See `Review`. */
export interface Reviewer {
  /** Deals with the entry now. Returns whether it is still there. */
  review(slot: number): boolean;
  /** Whether a hit may be served, without changing anything. */
  mayServe(now: number, slot: number): boolean;
}

interface NewEntry<V> {
  /** Bytes if it is `Encoded`. */
  readonly value: V | KeptBytes | undefined;
  readonly valueBytes: number;
  readonly tags: readonly string[] | undefined;
  /** Whose lease it is served under: an index into `servableUntil`. */
  readonly route: number;
  readonly flags: number;
  readonly uses: number;
}

const MAX_USES = 0xff;
/** The three bits above the flags say which queue an entry is in. */
const QUEUE_SHIFT = 13;
/** Keeps uses in order on a clock that is coarse or stands still. */
const TICK_MS = 1e-5;

export function chargeFor(key: string, valueBytes: number, tags: readonly string[] | undefined): number {
  let charge = ENTRY_OVERHEAD_BYTES + key.length + valueBytes;
  if (tags) for (const tag of tags) charge += tag.length;
  return charge;
}

/**
 * The entries that one node holds, by slot: no object per entry, and nothing for a hit to allocate.
 * A hit only notes the time. Its entry is filed again when it reaches the head of its queue, which gives exact LRU order.
 */
export class Entries<V> {
  readonly tags = new TagIndex();
  readonly expiries = new Expiries();
  /** By route: until when its entries may be served. */
  readonly servableUntil = [Number.NEGATIVE_INFINITY];
  bytes = 0;
  hits = 0;
  /** How many entries have been added or removed. */
  changes = 0;
  /** Set only while some entries await review. */
  reviewer: Reviewer | undefined;
  readonly #namespaces = new NamespaceIndex();
  readonly #byKey = new KeyTable();
  #keys: (string | undefined)[] = [];
  #values: (V | KeptBytes | undefined)[] = [];
  #span = 0;
  readonly #free: number[] = [];
  readonly #slots = new Slots();
  readonly #latestUse = new Float64Array([Number.NEGATIVE_INFINITY]);
  readonly #perRoute: number[] = [];
  readonly #queues: Queues;
  readonly #policy: Policy;
  readonly #codec: ValueCodec<V>;
  readonly #maxEntries: number;

  /** `maxEntries` only says how far the tables need to grow. Evicting is the caller's job. */
  constructor(policy: Policy, codec: ValueCodec<V>, maxEntries: number) {
    this.#maxEntries = maxEntries;
    this.#codec = codec;
    this.#policy = policy;
    this.#queues = new Queues(policy.queues, this.#slots);
  }

  get size(): number {
    return this.#span - this.#free.length;
  }

  /** One more than the highest slot that was ever used. */
  get span(): number {
    return this.#span;
  }

  /** The value, if it is unexpired and under a live lease; with `unlessDue`, only until a refresh is due. Counts as a use. */
  hit(now: number, key: string, unlessDue: boolean, prefix: string, named?: readonly string[]): V | undefined {
    const slot = prefix === '' ? this.#byKey.get(key) : this.#findIn(prefix, key);
    if (slot === undefined) return undefined;
    if (
      !(now < (this.#slots.floats[slot * FLOATS + Float.ExpiresAt] as number)) ||
      (unlessDue && this.isDue(now, slot))
    )
      return undefined;
    if (!(this.reviewer ? this.reviewer.mayServe(now, slot) : this.isServable(now, slot))) return undefined;
    if (named !== undefined && !hasTags(this.tags.tagsOf(slot), named)) return undefined;
    const value = this.decode(slot) ? this.valueAt(slot) : undefined;
    if (value === undefined) return undefined;
    this.use(now, slot);
    this.hits++;
    return value;
  }

  /** The keys that start with `prefix` and would hit, each by the time at which it is reached. Counts as no use. */
  *servableKeys(now: () => number, prefix: string): Generator<string> {
    for (let slot = 0, { span } = this; slot < span; slot++) {
      const key = this.#keys[slot];
      if (!key?.startsWith(prefix) || this.#values[slot] === undefined) continue;
      const time = now();
      if (time >= this.expiryOf(slot)) continue;
      if (this.reviewer ? this.reviewer.mayServe(time, slot) : this.isServable(time, slot)) yield key;
    }
  }

  use(now: number, slot: number): void {
    const after = (this.#latestUse[0] as number) + TICK_MS;
    const time = Math.max(now, after);
    this.#latestUse[0] = time;
    this.#slots.floats[slot * FLOATS + Float.UsedAt] = time;
    const word = this.#slots.shorts[slot * SHORTS + Short.Usage] as number;
    if ((word & MAX_USES) < MAX_USES) this.#slots.shorts[slot * SHORTS + Short.Usage] = word + 1;
  }

  /** The key's entry. One that awaits review is reviewed first, so the caller never sees an entry that should be gone. */
  find(key: string): number | undefined {
    const slot = this.#byKey.get(key);
    return slot === undefined || this.survives(slot) ? slot : undefined;
  }

  /** Does for an entry that was reached by its slot what `find` does. Returns whether it is still there. */
  survives(slot: number): boolean {
    return this.reviewer === undefined || this.reviewer.review(slot);
  }

  /** It is safe to remove entries while iterating. */
  *all(): Generator<number> {
    for (const [, slot] of this.#byKey) yield slot;
  }

  /** Undefined for a free slot. */
  keyAt(slot: number): string | undefined {
    return this.#keys[slot];
  }

  keyOf(slot: number): string {
    return this.#keys[slot] as string;
  }

  /** Call `decode` first, unless the entry has just been stored with its value. */
  valueAt(slot: number): V | undefined {
    return this.#values[slot] as V | undefined;
  }

  /** Call `decode` first. */
  itemAt(slot: number): Pick<CacheItem<V>, 'value' | 'tags' | 'expiresAt'> {
    return { value: this.valueAt(slot), tags: this.tags.tagsOf(slot), expiresAt: this.expiryOf(slot) };
  }

  /** Makes sure that the entry holds its value, and not bytes. False if the codec cannot read them. */
  decode(slot: number): boolean {
    if (!this.has(slot, Flag.Encoded)) return true;
    try {
      this.#values[slot] = this.#codec.decode(bytesOf(this.#values[slot] as KeptBytes));
    } catch {
      return false;
    }
    this.mark(slot, Flag.Encoded, false);
    return true;
  }

  /** Undefined for a cached "not found". Throws if the codec does. */
  bytesAt(slot: number): Uint8Array | undefined {
    const value = this.#values[slot];
    if (value === undefined) return undefined;
    return this.has(slot, Flag.Encoded) ? bytesOf(value as KeptBytes) : this.#codec.encodeCopy(value as V);
  }

  expiryOf(slot: number): number {
    return this.#slots.floats[slot * FLOATS + Float.ExpiresAt] as number;
  }

  aheadMsOf(slot: number): number {
    return this.#slots.singles[slot * WORDS + AHEAD_MS] as number;
  }

  /** Whether a read that has a loader should set a refresh going. */
  isDue(now: number, slot: number): boolean {
    return now >= this.expiryOf(slot) - this.aheadMsOf(slot);
  }

  postponeRefresh(slot: number, until: number): void {
    this.#slots.singles[slot * WORDS + AHEAD_MS] = Math.min(this.aheadMsOf(slot), this.expiryOf(slot) - until);
    this.mark(slot, Flag.Refreshing, false);
  }

  idleMsOf(now: number, slot: number): number {
    return Math.max(now, this.#latestUse[0] as number) - (this.#slots.floats[slot * FLOATS + Float.UsedAt] as number);
  }

  usesOf(slot: number): number {
    return (this.#slots.shorts[slot * SHORTS + Short.Usage] as number) & MAX_USES;
  }

  routeOf(slot: number): number {
    return this.#slots.shorts[slot * SHORTS + Short.Route] as number;
  }

  countOn(route: number): number {
    return this.#perRoute[route] ?? 0;
  }

  isServable(now: number, slot: number): boolean {
    return now < (this.servableUntil[this.routeOf(slot)] as number);
  }

  has(slot: number, flag: Flag): boolean {
    return ((this.#slots.shorts[slot * SHORTS + Short.Usage] as number) & flag) !== 0;
  }

  mark(slot: number, flag: Exclude<Flag, Flag.Master>, on: boolean): void {
    const word = this.#slots.shorts[slot * SHORTS + Short.Usage] as number;
    this.#slots.shorts[slot * SHORTS + Short.Usage] = on ? word | flag : word & ~flag;
  }

  setMaster(slot: number, master: boolean, uses = 0): void {
    const others = (this.#slots.shorts[slot * SHORTS + Short.Usage] as number) & ~(Flag.Master | MAX_USES);
    this.#slots.shorts[slot * SHORTS + Short.Usage] =
      others | (master ? Flag.Master : 0) | Math.min(MAX_USES, Math.max(this.usesOf(slot), uses));
    this.#queues.remove(slot, this.#filedIn(slot));
    this.#file(slot);
  }

  setRoute(slot: number, route: number): void {
    this.#perRoute[this.routeOf(slot)] = this.countOn(this.routeOf(slot)) - 1;
    this.#slots.shorts[slot * SHORTS + Short.Route] = route;
    this.#perRoute[route] = this.countOn(route) + 1;
  }

  setServableUntil(route: number, until: number): void {
    while (this.servableUntil.length < route) this.servableUntil.push(Number.NEGATIVE_INFINITY);
    this.servableUntil[route] = until;
  }

  /**
   * Replaces any entry under the key. `aheadMs` is how long before it expires a refresh is due.
   *
   * The times are not fields of `entry`: where a field is a whole number in one literal and a fraction in another, V8 goes on
   * making the first kind of object and converting each one.
   */
  add(now: number, key: string, entry: NewEntry<V>, expiresAt: number, aheadMs: number, idleMs: number): number {
    const replaced = this.#byKey.get(key);
    if (replaced !== undefined) this.#vacate(replaced);
    const slot = replaced ?? this.#free.pop() ?? this.#grow();
    if (replaced === undefined) this.#byKey.set(key, slot);
    this.changes++;
    this.#keys[slot] = key;
    this.#values[slot] = entry.value;
    this.#slots.singles[slot * WORDS + AHEAD_MS] = aheadMs;
    const charge = chargeFor(key, entry.valueBytes, entry.tags);
    this.#slots.words[slot * WORDS + Word.Charge] = charge;
    this.bytes += this.#slots.words[slot * WORDS + Word.Charge] as number;
    this.use(now, slot);
    this.#slots.floats[slot * FLOATS + Float.ExpiresAt] = expiresAt;
    this.#slots.floats[slot * FLOATS + Float.UsedAt] = (this.#latestUse[0] as number) - idleMs;
    this.#slots.shorts[slot * SHORTS + Short.Route] = entry.route;
    this.#slots.shorts[slot * SHORTS + Short.Usage] = entry.flags | Math.min(MAX_USES, entry.uses);
    this.#perRoute[entry.route] = this.countOn(entry.route) + 1;
    this.tags.add(slot, entry.tags);
    this.expiries.add(slot, expiresAt);
    this.#file(slot);
    return slot;
  }

  /** `mayReturn` says that a write is the reason, so that the key will probably be read again soon. */
  remove(slot: number, mayReturn = false): void {
    this.#vacate(slot);
    if (mayReturn) this.#byKey.vacate(this.keyOf(slot));
    else this.#byKey.delete(this.keyOf(slot));
    this.#namespaces.remove(this.keyOf(slot), slot);
    this.#keys[slot] = undefined;
    this.#values[slot] = undefined;
    this.#free.push(slot);
    this.changes++;
  }

  weightOf(slot: number): number {
    return this.#policy.weightOf(this.#queueOf(slot));
  }

  /** The entry that the policy would evict next. */
  victim(now: number): number | undefined {
    let victim: number | undefined;
    let greatest = -1;
    // In this order, because filing a head again may move it to a queue with a higher number, never a lower one.
    for (let queue = 0; queue < this.#policy.queues; queue++) {
      const head = this.#head(queue);
      const idleness = head === undefined ? -1 : this.idleMsOf(now, head) * this.#policy.weightOf(queue);
      if (idleness <= greatest) continue;
      greatest = idleness;
      victim = head;
    }
    return victim;
  }

  checkInvariants(check: InvariantCheck): void {
    let [bytes, count] = [0, 0];
    for (const [key, slot] of this.#byKey) {
      count++;
      bytes += this.#slots.words[slot * WORDS + Word.Charge] as number;
      check.that(
        this.#keys[slot] === key && this.#queues.has(slot, this.#filedIn(slot)),
        'each entry has its slot, and is in a queue',
        key,
      );
    }
    check.that(bytes === this.bytes, 'the bytes in use are the sum of the charges');
    check.that(this.#perRoute.reduce((sum, count) => sum + count, 0) === this.size, 'each entry is on one route');
    check.that(count === this.size, 'each slot is in use or free');
  }

  #findIn(prefix: string, key: string): number | undefined {
    const known = this.#namespaces.find(prefix, key);
    if (known !== undefined) return known;
    const slot = this.#byKey.get(prefix + key);
    if (slot !== undefined) this.#namespaces.add(prefix, key, slot);
    return slot;
  }

  #head(queue: number): number | undefined {
    for (;;) {
      const slot = this.#queues.first(queue);
      if (slot === undefined || this.#queues.timeOf(slot) === this.#slots.floats[slot * FLOATS + Float.UsedAt])
        return slot;
      this.mark(slot, Flag.Forwarded, false);
      this.#queues.remove(slot, this.#filedIn(slot));
      this.#file(slot);
    }
  }

  #queueOf(slot: number): number {
    return this.#policy.queueOf(this.has(slot, Flag.Master), this.usesOf(slot));
  }

  #filedIn(slot: number): number {
    return (this.#slots.shorts[slot * SHORTS + Short.Usage] as number) >> QUEUE_SHIFT;
  }

  #file(slot: number): void {
    const { shorts, floats } = this.#slots;
    const queue = this.#queueOf(slot);
    const usage = slot * SHORTS + Short.Usage;
    shorts[usage] = ((shorts[usage] as number) & ((1 << QUEUE_SHIFT) - 1)) | (queue << QUEUE_SHIFT);
    this.#queues.add(slot, queue, floats[slot * FLOATS + Float.UsedAt] as number);
  }

  #vacate(slot: number): void {
    this.#queues.remove(slot, this.#filedIn(slot));
    this.tags.remove(slot);
    this.bytes -= this.#slots.words[slot * WORDS + Word.Charge] as number;
    this.#perRoute[this.routeOf(slot)] = this.countOn(this.routeOf(slot)) - 1;
  }

  #grow(): number {
    const slot = this.#span++;
    if (slot === this.#keys.length) {
      const length = grownLength(slot, this.#maxEntries);
      this.#keys = grown(this.#keys, length);
      this.#values = grown(this.#values, length);
      this.#slots.grow(length);
    }
    return slot;
  }
}
