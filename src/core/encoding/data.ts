import { CoveyError } from '../errors.js';
import type { Field } from './fields.js';
import { malformed, type Reader } from './reader.js';
import type { Writer } from './writer.js';

/** Values nested deeper than this are refused, as circular ones therefore are. */
const MAX_DEPTH = 100;

/** The first byte of a value. Add new tags only at the end. */
enum Tag {
  Undefined,
  Null,
  False,
  True,
  Uint,
  Float,
  Text,
  BigInt,
  Date,
  Bytes,
  Buffer,
  Array,
  Object,
  BareObject,
  Map,
  Set,
}

const ownProperty = Object.prototype.hasOwnProperty;
const NodeBuffer = (globalThis as { Buffer?: { from(bytes: Uint8Array): Uint8Array; prototype: object } }).Buffer;

/**
 * Any plain data, read back with the same types as a deeply frozen copy.
 *
 * MessagePack libraries do not round-trip exactly: msgpackr turns -0 into 0, replaces lone surrogates and renames a
 * `__proto__` key. A cache must return what it was given, on every node.
 */
export const data: Field<unknown> = {
  write: (writer, value) => write(writer, value, 0),
  read: (reader) => read(reader, 0),
};

function write(writer: Writer, value: unknown, depth: number): void {
  if (typeof value === 'string') {
    writer.byte(Tag.Text);
    writer.text(value);
  } else if (typeof value === 'number') {
    const whole = Number.isSafeInteger(value) && (value > 0 || Object.is(value, 0));
    writer.byte(whole ? Tag.Uint : Tag.Float);
    if (whole) writer.uint(value);
    else writer.float(value);
  } else if (typeof value === 'boolean') writer.byte(value ? Tag.True : Tag.False);
  else if (value === undefined) writer.byte(Tag.Undefined);
  else if (value === null) writer.byte(Tag.Null);
  else if (typeof value === 'object') writeObject(writer, value, depth + 1);
  else if (typeof value === 'bigint') {
    writer.byte(Tag.BigInt);
    writer.text(value.toString(16));
  } else throw refusal(`a ${typeof value}`);
}

function writeObject(writer: Writer, value: object, depth: number): void {
  if (depth > MAX_DEPTH) throw refusal(`a cycle, or more than ${MAX_DEPTH} levels`);
  const prototype: object | null = Object.getPrototypeOf(value);
  const kind = kindOf(prototype);
  if (kind === 'Object') {
    writer.byte(prototype === null ? Tag.BareObject : Tag.Object);
    const span = writer.beginSpan();
    let count = 0;
    // V8 reads a property far faster inside `for…in`, where it also knows the answer to exactly this test.
    for (const key in value) {
      if (!ownProperty.call(value, key)) continue;
      writer.text(key);
      write(writer, (value as Record<string, unknown>)[key], depth);
      count++;
    }
    writer.endSpan(span, count);
  } else if (kind === 'Array' || kind === 'Set') {
    const items = kind === 'Set' ? [...(value as Set<unknown>)] : (value as unknown[]);
    writer.byte(kind === 'Set' ? Tag.Set : Tag.Array);
    writer.uint(items.length);
    for (const item of items) write(writer, item, depth);
  } else if (kind === 'Map') {
    const entries = [...(value as Map<unknown, unknown>)];
    writer.byte(Tag.Map);
    writer.uint(entries.length);
    for (const [key, item] of entries) {
      write(writer, key, depth);
      write(writer, item, depth);
    }
  } else if (kind === 'Date') {
    writer.byte(Tag.Date);
    writer.float((value as Date).getTime());
  } else if (kind === 'Uint8Array' || kind === 'Buffer') {
    writer.byte(kind === 'Buffer' ? Tag.Buffer : Tag.Bytes);
    writer.bytes(value as Uint8Array);
  } else throw refusal(`an instance of ${kind || 'a class'}`);
}

/** Goes by name, not identity, because test runners and `node:vm` have built-in classes of their own. */
function kindOf(prototype: object | null): string {
  if (prototype === Object.prototype || prototype === null) return 'Object';
  if (prototype === Array.prototype) return 'Array';
  if (prototype === NodeBuffer?.prototype) return 'Buffer';
  const maker: unknown = Object.hasOwn(prototype, 'constructor') && prototype.constructor;
  // Database drivers and `querystring` make rows that inherit from an empty object.
  if (typeof maker !== 'function') return Reflect.ownKeys(prototype).length === 0 ? 'Object' : '';
  return Function.prototype.toString.call(maker).includes('[native code]') ? maker.name : `class ${maker.name}`;
}

function refusal(what: string): CoveyError {
  return new CoveyError(
    'INVALID_ARGUMENT',
    `the value holds ${what}, which cannot be sent to another node. Use plain data, or give a codec.`,
  );
}

function read(reader: Reader, depth: number): unknown {
  const tag: Tag = reader.byte();
  switch (tag) {
    case Tag.Undefined:
      return undefined;
    case Tag.Null:
      return null;
    case Tag.False:
    case Tag.True:
      return tag === Tag.True;
    case Tag.Uint:
      return reader.uint();
    case Tag.Float:
      return reader.float();
    case Tag.Text:
      return reader.text();
    case Tag.BigInt:
      return parseBigInt(reader.text());
    case Tag.Bytes:
      return reader.bytes().slice();
    case Tag.Buffer:
      return NodeBuffer?.from(reader.bytes()) ?? reader.bytes().slice();
    default:
      return Object.freeze(readObject(reader, tag, depth + 1));
  }
}

function readObject(reader: Reader, tag: Tag, depth: number): object {
  if (depth > MAX_DEPTH) throw malformed('it is nested too deeply');
  if (tag === Tag.Date) return new Date(reader.float());
  let left = reader.count();
  if (tag === Tag.Object || tag === Tag.BareObject) {
    const object: Record<string, unknown> = tag === Tag.Object ? {} : Object.create(null);
    for (; left > 0; left--) {
      const key = reader.name();
      const value = read(reader, depth);
      // Assigning to __proto__ would replace the prototype instead of making a property.
      if (key === '__proto__') Object.defineProperty(object, key, { value, enumerable: true });
      else object[key] = value;
    }
    return object;
  }
  if (tag === Tag.Map) {
    const map = new Map<unknown, unknown>();
    for (; left > 0; left--) map.set(read(reader, depth), read(reader, depth));
    return map;
  }
  if (tag !== Tag.Array && tag !== Tag.Set) throw malformed('a type is unknown');
  // `push` would leave room for 17 items in every small array that the cache keeps.
  const items = new Array<unknown>(left);
  for (let i = 0; i < left; i++) items[i] = read(reader, depth);
  return tag === Tag.Set ? new Set(items) : items;
}

function parseBigInt(hex: string): bigint {
  if (!/^-?[0-9a-f]+$/.test(hex)) throw malformed('a BigInt is not hexadecimal');
  return hex.startsWith('-') ? -BigInt(`0x${hex.slice(1)}`) : BigInt(`0x${hex}`);
}
