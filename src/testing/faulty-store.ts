import { checkCallOptions, checkChoice, checkInteger, checkOptions } from '../core/arguments.js';
import {
  checkListOptions,
  checkPrefix,
  checkRange,
  checkStoreKey,
  chunksOf,
  clampRange,
  READ_OPTIONS,
} from '../core/blobs.js';
import { concatBytes } from '../core/bytes.js';
import { CoveyError, show } from '../core/errors.js';
import type { ByteRange, Store } from '../core/storage.js';

export interface FaultyStoreOptions {
  /** The size of the disk. Default: no limit. */
  capacityBytes?: number;
  /** The unit in which space is taken, content is read and damage is detected. Default 4,096. */
  blockBytes?: number;
}

/** A store for tests, which fails as a disk does when it is told to. */
export interface FaultyStore extends Store {
  /** A write that does not fit beside all that is stored, its own old blob included, fails as on a full disk. */
  capacityBytes: number;
  /** A blob takes whole blocks, and at least one. */
  readonly usedBytes: number;
  /**
   * Damages one byte of a blob, until it is written again or deleted. `place` is an offset in the content, or the
   * `header` (the default), which hides the blob from listings, or the `key`, which also keeps them from naming it.
   */
  damage(key: string, place?: number | 'header' | 'key'): void;
  /** From now on these calls, by default all, do not answer and ignore their signals. */
  hang(calls?: readonly ('read' | 'write' | 'delete' | 'list')[]): void;
  /** Ends a hang. The calls that hung take effect now, even if their callers have given up. */
  resume(): void;
  /** Returns a function that puts back what the store holds now, as restoring a backup would. */
  snapshot(): () => void;
  /** All keys, sorted, with those of damaged blobs. */
  keys(): string[];
  /** A copy of a blob, even during a hang. Undefined if it is missing or damaged. */
  peek(key: string): Uint8Array | undefined;
}

/** Never changed once made, so that snapshots and bodies can share it. */
interface StoredBlob {
  readonly bytes: Uint8Array;
  readonly damage: readonly (number | 'header' | 'key')[];
}

const CALLS = ['read', 'write', 'delete', 'list'] as const;
type Call = (typeof CALLS)[number];

/** A store in memory that uses no clock, timer or randomness, so that simulations repeat exactly. */
export function faultyStore(options: FaultyStoreOptions = {}): FaultyStore {
  checkOptions('faultyStore', options, ['capacityBytes', 'blockBytes']);
  const blockBytes = checkInteger('blockBytes', options.blockBytes ?? 4096, 1);
  let capacityBytes = checkCapacity(options.capacityBytes ?? Infinity);
  let blobs = new Map<string, StoredBlob>();
  let usedBytes = 0;
  const hung = new Set<Call>();
  const waiting: (() => void)[] = [];

  const spaceOf = (blob: StoredBlob | undefined): number =>
    blob ? Math.max(1, Math.ceil(blob.bytes.length / blockBytes)) * blockBytes : 0;
  const turnOf = (call: Call): Promise<void> | undefined =>
    hung.has(call) ? new Promise((resume) => waiting.push(resume)) : undefined;

  async function* bodyOf(
    key: string,
    blob: StoredBlob,
    { start, end }: Required<ByteRange>,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<Uint8Array> {
    for (let offset = start; offset < end; ) {
      signal?.throwIfAborted();
      await turnOf('read');
      const block = Math.floor(offset / blockBytes);
      if (blob.damage.some((place) => typeof place === 'number' && Math.floor(place / blockBytes) === block)) {
        throw corrupt(key, `the block at byte ${block * blockBytes}`);
      }
      const next = Math.min((block + 1) * blockBytes, end);
      yield blob.bytes.slice(offset, next);
      offset = next;
    }
  }

  return {
    get capacityBytes() {
      return capacityBytes;
    },
    set capacityBytes(bytes) {
      capacityBytes = checkCapacity(bytes);
    },
    get usedBytes() {
      return usedBytes;
    },

    async write(key, content, call) {
      checkStoreKey(key);
      checkCallOptions('write', call);
      const chunks: Uint8Array[] = [];
      for await (const chunk of chunksOf(content, call?.signal)) chunks.push(new Uint8Array(chunk));
      await turnOf('write');
      const blob = { bytes: concatBytes(chunks), damage: [] };
      if (usedBytes + spaceOf(blob) > capacityBytes) throw full(key);
      usedBytes += spaceOf(blob) - spaceOf(blobs.get(key));
      blobs.set(key, blob);
    },

    async read(key, call) {
      checkStoreKey(key);
      checkCallOptions('read', call, READ_OPTIONS);
      const range = checkRange(call);
      if (hung.has('read')) await turnOf('read');
      const blob = blobs.get(key);
      if (!blob) return undefined;
      if (isHidden(blob)) throw corrupt(key, 'the header');
      return { size: blob.bytes.length, body: bodyOf(key, blob, clampRange(range, blob.bytes.length), call?.signal) };
    },

    async delete(key) {
      checkStoreKey(key);
      await turnOf('delete');
      usedBytes -= spaceOf(blobs.get(key));
      blobs.delete(key);
    },

    async *list(prefix, call) {
      checkPrefix(prefix);
      checkListOptions(call);
      await turnOf('list');
      for (const [key, blob] of [...blobs].filter(([each]) => each.startsWith(prefix))) {
        call?.signal?.throwIfAborted();
        if (isHidden(blob)) call?.onDamaged?.({ key: blob.damage.includes('key') ? undefined : key });
        else yield { key, size: blob.bytes.length };
      }
    },

    damage(key, place = 'header') {
      const blob = blobs.get(checkStoreKey(key));
      if (!blob) throw new CoveyError('NOT_FOUND', `there is no blob ${show(key)} to damage.`);
      if (typeof place === 'number') checkInteger('place', place, 0, blob.bytes.length - 1);
      else checkChoice('place', place, ['header', 'key']);
      blobs.set(key, { bytes: blob.bytes, damage: [...blob.damage, place] });
    },

    hang(calls = CALLS) {
      for (const call of calls.map((each) => checkChoice('each call', each, CALLS))) hung.add(call);
    },

    resume() {
      hung.clear();
      for (const resume of waiting.splice(0)) resume();
    },

    snapshot() {
      const saved = { blobs: new Map(blobs), usedBytes };
      return () => {
        blobs = new Map(saved.blobs);
        usedBytes = saved.usedBytes;
      };
    },

    keys: () => [...blobs.keys()].sort(),

    peek(key) {
      const blob = blobs.get(key);
      return blob?.damage.length === 0 ? blob.bytes.slice() : undefined;
    },
  };
}

function checkCapacity(bytes: number): number {
  return bytes === Infinity ? bytes : checkInteger('capacityBytes', bytes, 0);
}

function isHidden(blob: StoredBlob): boolean {
  return blob.damage.some((place) => typeof place === 'string');
}

function corrupt(key: string, part: string): CoveyError {
  return new CoveyError('CORRUPT', `${part} of the stored blob ${show(key)} is damaged.`);
}

function full(key: string): CoveyError {
  const cause = Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' });
  return new CoveyError('UNAVAILABLE', `could not write ${show(key)}: the disk is full (ENOSPC).`, { cause });
}
