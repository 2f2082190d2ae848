import type { Field } from './fields.js';
import { Writer } from './writer.js';

/** Encodes values one after another into shared buffers, because making a buffer costs more than encoding a message does. */
export class Slab {
  #writer: Writer | undefined;

  /** Throws TOO_LARGE beyond `maxBytes`. The result keeps its neighbours' memory alive, so it should not be kept for long. */
  encode<T>(field: Field<T>, value: T, maxBytes: number): Uint8Array {
    // Taken, not shared: a getter in a user's value may itself encode something.
    const writer = this.#writer ?? new Writer();
    this.#writer = undefined;
    field.write(writer.append(maxBytes), value);
    const encoded = writer.finish();
    this.#writer = writer;
    return encoded;
  }
}
