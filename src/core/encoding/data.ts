import { CoveyError, reasonOf, show } from '../errors.js';
import type { Field } from './fields.js';
import { kindOf, NodeBuffer, namedProperties, objectFor, TYPED_ARRAY } from './object-kinds.js';
import { malformed, type Reader } from './reader.js';
import { Refusal } from './refusal.js';
import { detached } from './strings.js';
import type { Writer } from './writer.js';

/** Values nested deeper than this are refused, as circular ones therefore are. */
export const MAX_DEPTH = 100;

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
  // The extended types, which release 0.1 cannot read.
  TypedArray,
  RegExp,
  URL,
  Instance,
  /** Named properties, and then the built-in object that has them. */
  WithProperties,
}

/** A class whose instances may appear anywhere in a value. */
export interface ValueClass {
  /** Identifies the class between nodes. Change it when what `encode` returns changes. */
  name: string;
  /** Its subclasses match too, unless they are listed themselves. */
  type: abstract new (
    ...args: never[]
  ) => object;
  /** Gives anything that a value may hold, instances of other listed classes included. */
  encode(instance: never): unknown;
  decode(data: never): object;
}

const ownProperty = Object.prototype.hasOwnProperty;
const enumerable = Object.prototype.propertyIsEnumerable;

/**
 * Values, read back with the same types as a deeply frozen copy. Instances of `classes` and RegExps are not frozen, because
 * they may change themselves when they are used.
 *
 * MessagePack libraries do not round-trip exactly: msgpackr turns -0 into 0, replaces lone surrogates and renames a
 * `__proto__` key. A cache must return what it was given, on every node.
 */
export class DataField implements Field<unknown> {
  /** How many objects of the extended types have been written. */
  extendedWrites = 0;
  /** Writes what `read` has returned. It need not look for properties that `read` never makes, which takes time. */
  readonly copies: Field<unknown> = {
    write: (writer, value) => this.#writeValue(writer, value, this.#hasReadProperties),
    read: (reader) => this.read(reader),
  };
  readonly #classes: readonly ValueClass[] | undefined;
  #hasReadProperties = false;

  /** Without `classes`, not even an empty list, it writes none of the extended types. */
  constructor(classes?: readonly ValueClass[]) {
    this.#classes = classes;
  }

  write(writer: Writer, value: unknown): void {
    this.#writeValue(writer, value, this.#classes !== undefined);
  }

  read(reader: Reader): unknown {
    return this.#read(reader, 0);
  }

  /** For a part of a value, which has `depth` objects around it. */
  atDepth(depth: number): Field<unknown> {
    return { write: (writer, value) => this.#write(writer, value, depth, true), read: this.copies.read };
  }

  /** `thorough` also looks for symbol keys, and for named properties of arrays and other built-in objects. */
  #writeValue(writer: Writer, value: unknown, thorough: boolean): void {
    try {
      this.#write(writer, value, 0, thorough);
    } catch (error) {
      throw error instanceof Refusal ? error.toError() : error;
    }
  }

  #write(writer: Writer, value: unknown, depth: number, thorough: boolean): void {
    if (typeof value === 'string') {
      writer.byte(Tag.Text);
      writer.text(value);
    } else if (typeof value === 'number') {
      const whole = isUint(value);
      writer.byte(whole ? Tag.Uint : Tag.Float);
      if (whole) writer.uint(value);
      else writer.float(value);
    } else if (typeof value === 'boolean') writer.byte(value ? Tag.True : Tag.False);
    else if (value === undefined) writer.byte(Tag.Undefined);
    else if (value === null) writer.byte(Tag.Null);
    else if (typeof value === 'object') this.#writeObject(writer, value, depth + 1, thorough);
    else if (typeof value === 'bigint') {
      writer.byte(Tag.BigInt);
      writer.text(value.toString(16));
    } else throw new Refusal(`is a ${typeof value}`, 'Leave it out, or give a codec.');
  }

  #writeObject(writer: Writer, value: object, depth: number, thorough: boolean): void {
    if (depth > MAX_DEPTH)
      throw new Refusal(`is a cycle, or has more than ${MAX_DEPTH} levels`, 'Leave that part out.');
    const prototype: object | null = Object.getPrototypeOf(value);
    const isPlain = prototype === Object.prototype || prototype === Array.prototype;
    if (!isPlain && this.#writeInstance(writer, value, depth, thorough)) return;
    const kind = kindOf(prototype);
    if (kind === 'Object') this.#writeFields(writer, value, prototype ? Tag.Object : Tag.BareObject, depth, thorough);
    else {
      if (thorough && kind !== '' && !(kind === 'Array' && hasOnlyItems(value as unknown[])))
        this.#writeProperties(writer, value, depth);
      if (kind === 'Array') this.#writeItems(writer, value as unknown[], Tag.Array, depth, thorough);
      else this.#writeBuiltIn(writer, value, kind, depth, thorough);
    }
    if (thorough) refuseSymbolKeys(value);
  }

  #writeFields(writer: Writer, value: object, tag: Tag, depth: number, thorough: boolean): void {
    writer.byte(tag);
    const span = writer.beginSpan();
    let count = 0;
    // V8 reads a property far faster inside `for…in`, where it also knows the answer to exactly this test.
    for (const key in value) {
      if (!ownProperty.call(value, key)) continue;
      writer.text(key);
      try {
        this.#write(writer, (value as Record<string, unknown>)[key], depth, thorough);
      } catch (error) {
        throw Refusal.under(error, key);
      }
      count++;
    }
    writer.endSpan(span, count);
  }

  #writeItems(writer: Writer, items: unknown[], tag: Tag, depth: number, thorough: boolean): void {
    const { length } = items;
    writer.byte(tag);
    writer.uint(length);
    let index = 0;
    try {
      for (; index < length; index++) this.#write(writer, items[index], depth, thorough);
    } catch (error) {
      throw Refusal.under(error, index);
    }
  }

  #writeProperties(writer: Writer, value: object, depth: number): void {
    const names = namedProperties(value);
    if (names.length === 0) return;
    this.#beginExtended(writer, Tag.WithProperties);
    const properties = Object.fromEntries(names.map((name) => [name, Reflect.get(value, name)]));
    this.#writeFields(writer, properties, Tag.Object, depth, true);
  }

  #writeBuiltIn(writer: Writer, value: object, kind: string, depth: number, thorough: boolean): void {
    if (kind === 'Date') {
      writer.byte(Tag.Date);
      writer.float((value as Date).getTime());
    } else if (kind === 'Uint8Array' || kind === 'Buffer') {
      writer.byte(kind === 'Buffer' ? Tag.Buffer : Tag.Bytes);
      writer.bytes(value as Uint8Array);
    } else if (kind === 'Set') this.#writeItems(writer, [...(value as Set<unknown>)], Tag.Set, depth, thorough);
    else if (kind === 'Map') this.#writeMap(writer, [...(value as Map<unknown, unknown>)], depth, thorough);
    else if (this.#classes && kind === 'URL') this.#beginExtended(writer, Tag.URL).text((value as URL).href);
    else if (this.#classes && kind === 'RegExp') {
      // V8 gives the copy the original's source string, which may have been cut from a larger one.
      this.#beginExtended(writer, Tag.RegExp).text(detached((value as RegExp).source));
      writer.text((value as RegExp).flags);
    } else if (this.#classes && TYPED_ARRAY.test(kind)) {
      const { buffer, byteOffset, byteLength } = value as ArrayBufferView;
      this.#beginExtended(writer, Tag.TypedArray).text(kind);
      writer.bytes(new Uint8Array(buffer, byteOffset, byteLength));
    } else {
      const name = value.constructor?.name;
      throw new Refusal(
        `is an instance of ${kind || (name && name !== 'Object' ? `class ${name}` : 'a class')}`,
        this.#classes
          ? 'List its class in the option "classes", or make it plain data.'
          : 'Use plain data, or give a codec.',
      );
    }
  }

  #writeMap(writer: Writer, entries: [unknown, unknown][], depth: number, thorough: boolean): void {
    writer.byte(Tag.Map);
    writer.uint(entries.length);
    for (const [key, item] of entries) {
      try {
        this.#write(writer, key, depth, thorough);
        this.#write(writer, item, depth, thorough);
      } catch (error) {
        throw Refusal.under(error, key, true);
      }
    }
  }

  /** Writes nothing, and returns false, unless the value is of a listed class. */
  #writeInstance(writer: Writer, value: object, depth: number, thorough: boolean): boolean {
    if (!this.#classes?.length) return false;
    let nearest: ValueClass | undefined;
    for (const listed of this.#classes) {
      if (value instanceof listed.type && (!nearest || listed.type.prototype instanceof nearest.type)) nearest = listed;
    }
    if (!nearest) return false;
    let encoded: unknown;
    try {
      encoded = nearest.encode(value as never);
    } catch (error) {
      throw new Refusal(`is a ${show(nearest.name)}`, `Its encode failed: ${reasonOf(error)}`);
    }
    this.#beginExtended(writer, Tag.Instance).text(nearest.name);
    this.#write(writer, encoded, depth, thorough);
    return true;
  }

  #beginExtended(writer: Writer, tag: Tag): Writer {
    this.extendedWrites++;
    writer.byte(tag);
    return writer;
  }

  #read(reader: Reader, depth: number): unknown {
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
        return reader.commonText();
      case Tag.BigInt:
        return parseBigInt(reader.text());
      case Tag.Array:
      case Tag.Object:
        return Object.freeze(this.#readObject(reader, tag, depth + 1));
      case Tag.Instance:
        return this.#readObject(reader, tag, depth + 1);
      default:
        return freezeIfHarmless(this.#readObject(reader, tag, depth + 1));
    }
  }

  #readObject(reader: Reader, tag: Tag, depth: number): object {
    if (depth > MAX_DEPTH) throw malformed('it is nested too deeply');
    if (tag === Tag.Object || tag === Tag.BareObject) {
      const count = reader.count();
      const object: Record<string, unknown> = tag === Tag.Object ? objectFor(count) : Object.create(null);
      for (let left = count; left > 0; left--) {
        const key = reader.commonText();
        const value = this.#read(reader, depth);
        // Assigning to __proto__ would replace the prototype instead of making a property.
        if (key === '__proto__') Object.defineProperty(object, key, { value, enumerable: true });
        else object[key] = value;
      }
      return object;
    }
    if (tag !== Tag.Array && tag !== Tag.Set) return this.#readBuiltIn(reader, tag, depth);
    const length = reader.count();
    // `push` would leave room for 17 items in every small array that the cache keeps.
    const items = new Array<unknown>(length);
    for (let i = 0; i < length; i++) items[i] = this.#read(reader, depth);
    return tag === Tag.Set ? new Set(items) : items;
  }

  #readBuiltIn(reader: Reader, tag: Tag, depth: number): object {
    switch (tag) {
      case Tag.Date:
        return new Date(reader.float());
      case Tag.Bytes:
      case Tag.Buffer: {
        const bytes = reader.bytes();
        // `Buffer.from` would give a part of Node's shared pool, and a small entry would keep all 8 KiB of it alive.
        const copy = tag === Tag.Buffer && NodeBuffer ? NodeBuffer.alloc(bytes.length) : new Uint8Array(bytes.length);
        copy.set(bytes);
        return copy;
      }
      case Tag.Map: {
        const map = new Map<unknown, unknown>();
        for (let left = reader.count(); left > 0; left--) map.set(this.#read(reader, depth), this.#read(reader, depth));
        return map;
      }
      case Tag.TypedArray: {
        const name = reader.text();
        const type: unknown = TYPED_ARRAY.test(name) && Reflect.get(globalThis, name);
        if (typeof type !== 'function') throw malformed('a type is unknown');
        return Reflect.construct(type, [reader.bytes().slice().buffer]);
      }
      case Tag.RegExp:
        return new RegExp(reader.text(), reader.text());
      case Tag.URL:
        return new URL(reader.text());
      case Tag.Instance: {
        const name = reader.text();
        const listed = this.#classes?.find((each) => each.name === name);
        if (!listed) throw new CoveyError('CORRUPT', `the class ${show(name)} is not listed on this node.`);
        const instance = listed.decode(this.#read(reader, depth) as never);
        if (instance instanceof listed.type) return instance;
        throw new CoveyError('INVALID_ARGUMENT', `the decode of ${show(name)} must return an instance of its type.`);
      }
      case Tag.WithProperties:
        return this.#readWithProperties(reader, depth);
      default:
        throw malformed('a type is unknown');
    }
  }

  #readWithProperties(reader: Reader, depth: number): object {
    this.#hasReadProperties = true;
    const next = (): object => {
      const tag: Tag = reader.byte();
      if (tag === Tag.WithProperties) throw malformed('it is nested too deeply');
      return this.#readObject(reader, tag, depth);
    };
    const properties = Object.getOwnPropertyDescriptors(next());
    return Object.defineProperties(next(), properties);
  }
}

/** Plain data, in the types that every release can read. */
export const data: Field<unknown> = new DataField();

/** A typed array cannot be frozen, and a frozen RegExp with the flag g or y throws when it is used. */
export function freezeIfHarmless<T extends object>(value: T): T {
  return ArrayBuffer.isView(value) || Object.prototype.toString.call(value) === '[object RegExp]'
    ? value
    : Object.freeze(value);
}

/** Whether a number is written as a whole one. -0 is not. */
export function isUint(value: number): boolean {
  return Number.isSafeInteger(value) && (value > 0 || Object.is(value, 0));
}

/** A quick test that makes no string of any index. A hole could hide a named property from the count. */
export function hasOnlyItems(items: unknown[]): boolean {
  return Object.values(items).length === items.length && !items.includes(undefined);
}

function refuseSymbolKeys(value: object): void {
  for (const symbol of Object.getOwnPropertySymbols(value)) {
    if (enumerable.call(value, symbol))
      throw new Refusal(`has the key ${show(symbol)}`, 'Leave it out, or make it not enumerable.');
  }
}

function parseBigInt(hex: string): bigint {
  if (!/^-?[0-9a-f]+$/.test(hex)) throw malformed('a BigInt is not hexadecimal');
  return hex.startsWith('-') ? -BigInt(`0x${hex.slice(1)}`) : BigInt(`0x${hex}`);
}
