import { CoveyError, show } from '../errors.js';
import { malformed, Reader } from './reader.js';
import { Writer } from './writer.js';

/**
 * How one type is written and read. A schema built from fields gives a message its TypeScript type, its encoding and
 * its validation at once: whatever `read` returns has the declared shape, or it throws CORRUPT.
 */
export interface Field<T> {
  write(writer: Writer, value: T): void;
  read(reader: Reader): T;
}

export type ValueOf<F> = F extends Field<infer T> ? T : never;
export type Shape = Readonly<Record<string, Field<unknown>>>;
export type RecordOf<S extends Shape> = {
  readonly [K in keyof S as undefined extends ValueOf<S[K]> ? never : K]: ValueOf<S[K]>;
} & { readonly [K in keyof S as undefined extends ValueOf<S[K]> ? K : never]?: ValueOf<S[K]> };

/** The fields that encode exactly the properties of `T`: none missing, and each `optional` only if its property is. */
export type ShapeOf<T> = {
  readonly [K in keyof Required<T>]: { write: (writer: Writer, value: T[K]) => void; read: (reader: Reader) => T[K] };
};

/** A whole number from 0 to 2^53 − 1. */
export const uint: Field<number> = {
  write(writer, value) {
    if (!Number.isSafeInteger(value) || value < 0) {
      throw new CoveyError('INVALID_ARGUMENT', `${show(value)} is not a whole number of at least 0.`);
    }
    writer.uint(value);
  },
  read: (reader) => reader.uint(),
};

/** Any number but NaN, which would poison every comparison of times. */
export const float: Field<number> = {
  write: (writer, value) => writer.float(value),
  read(reader) {
    const value = reader.float();
    if (Number.isNaN(value)) throw malformed('a number is NaN');
    return value;
  },
};

export const bool: Field<boolean> = {
  write: (writer, value) => writer.bool(value),
  read: (reader) => reader.bool(),
};

export const text: Field<string> = {
  write: (writer, value) => writer.text(value),
  read: (reader) => reader.text(),
};

/** Read as a view of the frame: copy it if it is small and will be kept for long. */
export const bytes: Field<Uint8Array> = {
  write: (writer, value) => writer.bytes(value),
  read: (reader) => reader.bytes(),
};

/** One of some words, written as its position. Add new words only at the end. */
export function oneOf<const T extends string>(...words: readonly T[]): Field<T> {
  return {
    write: (writer, value) => writer.uint(words.indexOf(value)),
    read(reader) {
      const word = words[reader.uint()];
      if (word === undefined) throw malformed('a choice is unknown');
      return word;
    },
  };
}

/** Also reads as undefined where an earlier release, which did not know the field, ended its record. */
export function optional<T>(field: Field<T>): Field<T | undefined> {
  return {
    write(writer, value) {
      if (writer.present(value)) field.write(writer, value);
    },
    read: (reader) => (reader.present() ? field.read(reader) : undefined),
  };
}

export function list<T>(field: Field<T>): Field<readonly T[]> {
  return {
    write(writer, values) {
      writer.uint(values.length);
      for (const value of values) field.write(writer, value);
    },
    read(reader) {
      const values: T[] = [];
      for (let left = reader.count(); left > 0; left--) values.push(field.read(reader));
      return values;
    },
  };
}

/** Named fields, written in order. With `type`, each object that is read is tagged with it. */
export function fields<const S extends Shape>(shape: S, type?: string): Field<RecordOf<S>> {
  const named = Object.entries(shape).map(([name, field]) => ({ name, field }));
  return {
    write(writer, value) {
      for (const { name, field } of named) field.write(writer, (value as Record<string, unknown>)[name]);
    },
    read(reader) {
      const value: Record<string, unknown> = type === undefined ? {} : { type };
      for (const { name, field } of named) {
        const item = field.read(reader);
        if (item !== undefined) value[name] = item;
      }
      return value as RecordOf<S>;
    },
  };
}

/**
 * `fields` behind their total length. To stay compatible with other releases, never reorder or remove a field, and add
 * only `optional` ones, at the end.
 */
export function record<const S extends Shape>(shape: S, type?: string): Field<RecordOf<S>> {
  const body = fields(shape, type);
  return {
    write(writer, value) {
      const span = writer.beginSpan();
      body.write(writer, value);
      writer.endSpan(span);
    },
    read(reader) {
      const outer = reader.enterSpan();
      const value = body.read(reader);
      reader.leaveSpan(outer);
      return value;
    },
  };
}

/** A `record` for a type that is written out, because it is public and must not show the encoder's types. */
export function recordOf<T>(shape: ShapeOf<T>): Field<T> {
  return record(shape as Shape) as Field<T>;
}

let spareWriter: Writer | undefined;

/** Throws TOO_LARGE beyond `maxBytes`. */
export function encode<T>(field: Field<T>, value: T, maxBytes = Number.POSITIVE_INFINITY): Uint8Array {
  return encodeBriefly(field, value, maxBytes).slice();
}

/** Like `encode`, but the next encoding overwrites the result. Copy it at once. */
export function encodeBriefly<T>(field: Field<T>, value: T, maxBytes: number): Uint8Array {
  // Taken, not shared: a getter in a user's value may itself encode something.
  const writer = spareWriter ?? new Writer();
  spareWriter = undefined;
  field.write(writer.restart(maxBytes), value);
  const encoded = writer.finish();
  spareWriter = writer;
  return encoded;
}

/** Throws CORRUPT unless `input` holds a value of the field's type. */
export function decode<T>(field: Field<T>, input: Uint8Array): T {
  return field.read(new Reader(input));
}
