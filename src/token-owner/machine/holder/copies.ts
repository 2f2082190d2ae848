import { keepBytes } from '../../../core/encoding/kept-bytes.js';
import type { Copy, Message } from '../../messages.js';
import { extendedVersion, isOfVersion } from '../copy-versions.js';
import type { Context } from '../fleet/context.js';
import type { Peer } from '../fleet/peer.js';
import type { Placement } from '../fleet/placement.js';
import type { CacheItem } from '../inputs.js';
import { chargeFor, Flag } from '../memory/entries.js';
import type { KeyStates } from './key-states.js';
import { Reaper } from './reaper.js';
import type { Review } from './review.js';

/** Bounds one search for expired entries to evict. A slice finds none where all were replaced by ones that live longer. */
const MAX_REAPED_SLICES = 32;
/** A smaller value is decoded at once, even if it is kept for others: its bytes would save little or no memory. */
const MIN_ENCODED_BYTES = 80;

/** Puts values into a holder's memory, and takes them out again with the owner's knowledge. */
export class Copies<V, Job> {
  readonly #context: Context<V, Job>;
  readonly #states: KeyStates<V, Job>;
  readonly #placement: Placement;
  readonly #review: Review;
  readonly #reaper: Reaper;

  constructor(context: Context<V, Job>, states: KeyStates<V, Job>, placement: Placement, review: Review) {
    this.#review = review;
    this.#context = context;
    this.#states = states;
    this.#placement = placement;
    this.#reaper = new Reaper(context, (slot) => this.drop(slot, 'other'));
  }

  /** Stores a value that was loaded or written here, and returns its slot. */
  storeItem(key: string, owner: Peer, item: CacheItem<V>, uses: number): number {
    const { entries, now, config } = this.#context;
    const { value, bytes: valueBytes = 0, tags, ttlMs = Number.POSITIVE_INFINITY } = item;
    // Otherwise a short-lived entry would be due from the start, and be loaded again at every read.
    const aheadMs = Math.min(config.refreshAheadMs, ttlMs / 2);
    const entry = { value, valueBytes, tags, route: owner.route, flags: Flag.Master, uses };
    const slot = entries.add(now, key, entry, item.expiresAt ?? now + ttlMs, aheadMs, 0);
    this.#reaper.schedule();
    return slot;
  }

  /** Stores a value that came from another node, and returns its slot. Throws if the codec cannot read it. */
  storeCopy(key: string, owner: Peer, copy: Copy, flags: number, idleMs: number, uses: number): number {
    const { entries, now, config, startedAt } = this.#context;
    const { value: bytes, tags, aheadMs = 0 } = copy;
    const value = bytes && (flags & Flag.Encoded ? keepBytes(bytes) : config.codec.decode(bytes));
    const entry = { value, valueBytes: bytes?.length ?? 0, tags, route: owner.route, flags, uses };
    const slot = entries.add(now, key, entry, copy.expiresAt + startedAt, aheadMs, idleMs);
    this.#reaper.schedule();
    return slot;
  }

  /** Stores a value that no reader on this node has asked for. Returns whether it could. */
  keepForOthers(key: string, owner: Peer, copy: Copy, master: boolean): boolean {
    const { caching, entries, config } = this.#context;
    const vacant = entries.find(key) === undefined && !this.#states.byKey.has(key);
    if (!caching || !vacant || !isOfVersion(copy, config.valueVersion) || !this.fits(key, copy)) return false;
    // Only encoding a value tells that it needs the extended types, so such a one is not kept as bytes.
    const encoded = (copy.value?.length ?? 0) >= MIN_ENCODED_BYTES && copy.version === config.valueVersion;
    const flags = (master ? Flag.Master : 0) | (copy.forwarded ? Flag.Forwarded : 0) | (encoded ? Flag.Encoded : 0);
    try {
      this.storeCopy(key, owner, copy, flags, copy.idleMs, copy.uses);
      return true;
    } catch {
      return false;
    }
  }

  /** The key's entry, with its value at hand. One that the codec cannot read is removed, so the key is a miss. */
  findDecoded(key: string): number | undefined {
    const { entries } = this.#context;
    const slot = entries.find(key);
    if (slot === undefined || entries.decode(slot)) return slot;
    this.drop(slot, 'other');
    return undefined;
  }

  fits(key: string, copy: Copy): boolean {
    return chargeFor(key, copy.value?.length ?? 0, copy.tags) <= this.#context.config.maxBytes;
  }

  /** Undefined if it is of no use any more, or was changed in place into something that cannot be encoded. */
  toCopy(slot: number): Copy | undefined {
    const { entries, now, config, startedAt } = this.#context;
    if (this.isSpent(slot) || !this.#context.isCurrent) return undefined;
    const { codec, valueVersion } = config;
    const extendedWrites = codec.extendedWrites();
    try {
      return {
        value: entries.bytesAt(slot),
        version: codec.extendedWrites() === extendedWrites ? valueVersion : extendedVersion(valueVersion),
        expiresAt: entries.expiryOf(slot) - startedAt,
        tags: entries.tags.tagsOf(slot),
        idleMs: entries.idleMsOf(now, slot),
        uses: entries.usesOf(slot),
        forwarded: entries.has(slot, Flag.Forwarded),
        aheadMs: entries.aheadMsOf(slot) || undefined,
      };
    } catch {
      return undefined;
    }
  }

  isSpent(slot: number): boolean {
    return this.#context.now >= this.#context.entries.expiryOf(slot) + this.#reaper.graceMs;
  }

  /** Removes the key's entry, if there is one. The caller sees to it that the owner is told. */
  discard(key: string): void {
    const slot = this.#context.entries.find(key);
    if (slot !== undefined) this.#context.entries.remove(slot);
  }

  /** Removes an entry, and gives up its token. */
  drop(slot: number, cause: Message<'dropped'>['cause']): void {
    const context = this.#context;
    const key = context.entries.keyOf(slot);
    const owner = this.#ownerToTell(slot);
    context.entries.remove(slot);
    if (owner) context.sendDropped(owner, key, cause);
  }

  /** Gives up an entry. A master goes back to its owner, if there is somewhere for it to go from there. */
  evict(slot: number, handedOn: boolean): void {
    const context = this.#context;
    const { entries, policy, now } = context;
    const key = entries.keyOf(slot);
    const owner = this.#ownerToTell(slot);
    const master = entries.has(slot, Flag.Master);
    if (!master && !handedOn) policy.duplicateEvicted?.(key, entries.size);
    const usage = {
      idleMs: entries.idleMsOf(now, slot),
      uses: entries.usesOf(slot),
      forwarded: entries.has(slot, Flag.Forwarded),
    };
    const hasHome = master && owner && this.#placement.choose(usage, context.self, handedOn) !== undefined;
    const copy = hasHome ? this.toCopy(slot) : undefined;
    if (!owner || !copy) {
      this.drop(slot, handedOn ? 'other' : 'evicted');
      return;
    }
    entries.remove(slot);
    context.tell(owner, { type: 'master-returned', key, copy, handedOn });
  }

  /** Once a limit is passed, evicts down to the low watermark. */
  evictToLimits(): void {
    const context = this.#context;
    const { entries, config, now } = context;
    if (entries.size <= config.maxEntries && entries.bytes <= config.maxBytes) return;
    const gap = context.watermarkGap;
    const lowEntries = Math.ceil(config.maxEntries * (1 - gap));
    const lowBytes = entries.size > 1 / gap ? config.maxBytes * (1 - gap) : config.maxBytes;
    // Entries that only wait to be removed make room before any that can be served.
    if (entries.reviewer) this.#review.start();
    // So do expired ones. If they have made enough, no live entry goes.
    for (let slices = 0; slices < MAX_REAPED_SLICES && this.#reaper.reap(); slices++) {
      if (entries.size <= config.maxEntries && entries.bytes <= config.maxBytes) return;
    }
    while (entries.size > lowEntries || entries.bytes > lowBytes) {
      const victim = entries.victim(now);
      if (victim === undefined) return;
      if (!entries.survives(victim)) continue;
      context.counters.evictions++;
      this.evict(victim, false);
    }
  }

  /**
   * The owner that must hear that the entry is gone, unless the key has a `KeyState`: it is then told when that ends.
   * Otherwise this node could send `read` and then `dropped`. The owner would grant the read and then strike the node off,
   * and the node would store a copy that no write revokes.
   */
  #ownerToTell(slot: number): Peer | undefined {
    const context = this.#context;
    const { owner, state } = context.routes.of(slot);
    return state.phase === 'live' && !this.#states.byKey.has(context.entries.keyOf(slot)) ? owner : undefined;
  }
}
