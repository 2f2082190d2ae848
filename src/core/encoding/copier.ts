import { type DataField, hasOnlyItems, isUint, MAX_DEPTH } from './data.js';
import { decode } from './fields.js';
import { objectFor } from './object-kinds.js';
import type { Slab } from './slab.js';
import { copyOfShortAscii, isShortAscii } from './strings.js';

const ownProperty = Object.prototype.hasOwnProperty;
const TAG_BYTES = 1;

/**
 * Makes the copy that encoding one value and decoding it would make, and counts the bytes that it would take. Plain objects,
 * arrays and simple values are copied directly. Any other part does go through its bytes.
 *
 * Its errors do not say where in the value the fault is. Encode the value to find that out.
 */
export class Copier {
  bytes = 0;
  readonly #field: DataField;
  readonly #slab: Slab;
  readonly #maxBytes: number;

  constructor(field: DataField, slab: Slab, maxBytes: number) {
    this.#field = field;
    this.#slab = slab;
    this.#maxBytes = maxBytes;
  }

  /** `depth` is the number of objects around the value. */
  copy(value: unknown, depth = 0): unknown {
    if (typeof value === 'string') {
      const copy = copyOfShortAscii(value);
      if (copy === undefined) return this.#throughBytes(value, depth);
      this.bytes += TAG_BYTES + 1 + value.length;
      return copy;
    }
    if (typeof value === 'number') this.bytes += TAG_BYTES + (isUint(value) ? sizeOfUint(value) : 8);
    else if (typeof value === 'boolean' || value === undefined || value === null) this.bytes += TAG_BYTES;
    else return (typeof value === 'object' && this.#copyPlain(value, depth + 1)) || this.#throughBytes(value, depth);
    return value;
  }

  /** Undefined unless it is a plain object, or an array with nothing but items. */
  #copyPlain(value: object, depth: number): object | undefined {
    const prototype: unknown = Object.getPrototypeOf(value);
    const isArray = prototype === Array.prototype && Array.isArray(value);
    // One object may appear in a value any number of times, so the limit on size is also what ends the walk.
    if (depth > MAX_DEPTH || this.bytes > this.#maxBytes || !(isArray || prototype === Object.prototype))
      return undefined;
    if (Object.getOwnPropertySymbols(value).length > 0) return undefined;
    if (!isArray) return this.#copyFields(value as Record<string, unknown>, depth);
    if (!hasOnlyItems(value)) return undefined;
    const items = new Array<unknown>(value.length);
    this.bytes += TAG_BYTES + sizeOfUint(items.length);
    for (let i = 0; i < items.length; i++) items[i] = this.copy(value[i], depth);
    return Object.freeze(items);
  }

  #copyFields(value: Record<string, unknown>, depth: number): object | undefined {
    let count = 0;
    let nameBytes = 0;
    for (const key in value) {
      if (key === '__proto__' || !isShortAscii(key) || !ownProperty.call(value, key)) return undefined;
      nameBytes += 1 + key.length;
      count++;
    }
    this.bytes += TAG_BYTES + sizeOfUint(count) + nameBytes;
    const object = objectFor(count);
    for (const key in value) object[key] = this.copy(value[key], depth);
    return Object.freeze(object);
  }

  #throughBytes(value: unknown, depth: number): unknown {
    const bytes = this.#slab.encode(this.#field.atDepth(depth), value, this.#maxBytes - this.bytes);
    this.bytes += bytes.length;
    return decode(this.#field, bytes);
  }
}

function sizeOfUint(value: number): number {
  let size = 1;
  for (let limit = 0x80; value >= limit; limit *= 0x80) size++;
  return size;
}
