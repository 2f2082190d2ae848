import type { NodeId } from '../../core/adapters.js';
import { data } from '../../core/encoding/data.js';
import { decode, encodeBriefly } from '../../core/encoding/fields.js';
import { Slab } from '../../core/encoding/slab.js';
import { DEFAULT_MAX_BYTES, MAX_ENTRIES, MAX_VALUE_BYTES } from '../limits.js';
import type { Codec, TokenOwnerSettings } from './inputs.js';

/** `TokenOwnerSettings` with their defaults. */
export interface Config<V = unknown> extends Required<Omit<TokenOwnerSettings<V>, 'peers' | 'valueVersion'>> {
  readonly peers: readonly NodeId[] | undefined;
  readonly valueVersion: string | undefined;
  /** How long a read waits for a node that says nothing before it goes to the source instead. */
  readonly ownerTimeoutMs: number;
}

function plainData<V>(): Codec<V> {
  const slab = new Slab();
  return {
    encode: (value) => slab.copy(encodeBriefly(data, value, MAX_VALUE_BYTES)),
    decode: (bytes) => decode(data, bytes) as V,
  };
}

/** Gives a user's codec bytes of its own, which it may keep, and freezes what it makes, as plain data is. */
function guarded<V>(codec: Codec<V>): Codec<V> {
  return {
    encode: (value) => codec.encode(value),
    decode: (bytes) => freezeDeeply(codec.decode(new Uint8Array(bytes))),
  };
}

function freezeDeeply<T>(value: T): T {
  if (typeof value !== 'object' || value === null || Object.isFrozen(value) || ArrayBuffer.isView(value)) return value;
  Object.freeze(value);
  const members = value instanceof Map || value instanceof Set ? [...value] : Object.values(value);
  for (const member of members) freezeDeeply(member);
  return value;
}

export function configure<V>(options: TokenOwnerSettings<V>): Config<V> {
  const { id, peers, valueVersion, leaseMs = 5000, timeoutMs = 3 * leaseMs, maxEntries, maxBytes } = options;
  return {
    id,
    peers,
    valueVersion,
    leaseMs,
    timeoutMs,
    ownerTimeoutMs: Math.min(leaseMs / 4, timeoutMs),
    maxEntries: Math.min(maxEntries ?? MAX_ENTRIES, MAX_ENTRIES),
    maxBytes: maxBytes ?? (maxEntries === undefined ? DEFAULT_MAX_BYTES : Number.POSITIVE_INFINITY),
    policy: options.policy ?? 'adaptive',
    priorityWeight: options.priorityWeight ?? 20,
    codec: options.codec ? guarded(options.codec) : plainData(),
    refreshAheadMs: options.refreshAheadMs ?? 0,
    staleWhileRevalidateMs: options.staleWhileRevalidateMs ?? 0,
    staleIfErrorMs: options.staleIfErrorMs ?? 0,
    seed: options.seed ?? 1,
  };
}
