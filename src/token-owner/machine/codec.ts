import { data } from '../../core/encoding/data.js';
import { decode } from '../../core/encoding/fields.js';
import { Slab } from '../../core/encoding/slab.js';
import { MAX_VALUE_BYTES } from '../limits.js';

/** Turns values into bytes and back. Both must be pure. */
export interface Codec<V> {
  encode(value: V): Uint8Array;
  decode(bytes: Uint8Array): V;
}

/** The default codec. */
export function plainData<V>(): Codec<V> {
  const slab = new Slab();
  return {
    encode: (value) => slab.encode(data, value, MAX_VALUE_BYTES),
    decode: (bytes) => decode(data, bytes) as V,
  };
}

/** Gives a user's codec bytes of its own, which it may keep, and freezes what it makes, as plain data is. */
export function guarded<V>(codec: Codec<V>): Codec<V> {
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
