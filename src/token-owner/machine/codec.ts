import { checkFunction, checkMethods, checkText, invalid } from '../../core/arguments.js';
import { Copier } from '../../core/encoding/copier.js';
import { DataField, freezeIfHarmless, type ValueClass } from '../../core/encoding/data.js';
import { decode } from '../../core/encoding/fields.js';
import { Slab } from '../../core/encoding/slab.js';
import { CoveyError } from '../../core/errors.js';
import { MAX_TAG_LENGTH, MAX_VALUE_BYTES } from '../limits.js';

/** Turns values into bytes and back. Both must be pure. */
export interface Codec<V> {
  encode(value: V): Uint8Array;
  decode(bytes: Uint8Array): V;
}

/** A codec as the node uses it. */
export interface ValueCodec<V> extends Codec<V> {
  /** What any node would decode from the value's bytes, and how many those are. */
  copy(value: V): { value: V; bytes: number };
  /** Like `encode`, for a value that `copy` or `decode` has returned. */
  encodeCopy(value: V): Uint8Array;
  /** Grows whenever a value is encoded that needs one of the extended types. See copy-versions.ts. */
  extendedWrites(): number;
}

/** The codec that the options ask for. */
export function valueCodec<V>(codec: Codec<V> | undefined, classes: readonly ValueClass[] | undefined): ValueCodec<V> {
  if (codec === undefined) return defaultCodec(checkClasses(classes ?? []));
  if (classes === undefined) return guarded(checkMethods('codec', codec, ['encode', 'decode']));
  throw new CoveyError('INVALID_ARGUMENT', 'give codec or classes, not both: a codec encodes the whole value itself.');
}

function defaultCodec<V>(classes: readonly ValueClass[]): ValueCodec<V> {
  const slab = new Slab();
  const field = new DataField(classes);
  const codec: ValueCodec<V> = {
    encode: (value) => slab.encode(field, value, MAX_VALUE_BYTES),
    copy(value) {
      const copier = new Copier(field, slab, MAX_VALUE_BYTES);
      try {
        return { value: copier.copy(value) as V, bytes: copier.bytes };
      } catch {
        // This fails too, with an error that says where the fault is.
        return copyThroughBytes(codec, value);
      }
    },
    encodeCopy: (value) => slab.encode(field.copies, value, MAX_VALUE_BYTES),
    decode: (bytes) => decode(field, bytes) as V,
    extendedWrites: () => field.extendedWrites,
  };
  return codec;
}

/** Gives a user's codec bytes of its own, which it may keep, and freezes what it makes, as plain data is. */
function guarded<V>(own: Codec<V>): ValueCodec<V> {
  const encode = (value: V): Uint8Array => own.encode(value);
  const codec: ValueCodec<V> = {
    encode,
    copy: (value) => copyThroughBytes(codec, value),
    encodeCopy: encode,
    decode: (bytes) => freezeDeeply(own.decode(new Uint8Array(bytes))),
    extendedWrites: () => 0,
  };
  return codec;
}

function copyThroughBytes<V>(codec: Codec<V>, value: V): { value: V; bytes: number } {
  const bytes = codec.encode(value);
  if (!ArrayBuffer.isView(bytes)) throw invalid('what the codec encodes', 'a Uint8Array', bytes);
  return { value: codec.decode(bytes), bytes: bytes.length };
}

function freezeDeeply<T>(value: T): T {
  if (typeof value !== 'object' || value === null || Object.isFrozen(value)) return value;
  if (!Object.isFrozen(freezeIfHarmless(value))) return value;
  const members = value instanceof Map || value instanceof Set ? [...value] : Object.values(value);
  for (const member of members) freezeDeeply(member);
  return value;
}

function checkClasses(classes: readonly ValueClass[]): ValueClass[] {
  if (!Array.isArray(classes)) throw invalid('classes', 'an array', classes);
  return Array.from(classes, (listed: ValueClass, index) => {
    const { name, type } = checkMethods(`classes[${index}]`, listed, ['encode', 'decode']);
    checkText(`classes[${index}].name`, name, MAX_TAG_LENGTH);
    if (!checkFunction(`classes[${index}].type`, type).prototype)
      throw invalid(`classes[${index}].type`, 'a class', type);
    if (classes.findIndex((other) => other.name === name) === index) return listed;
    throw invalid(`classes[${index}].name`, 'one that no other class has', name);
  });
}
