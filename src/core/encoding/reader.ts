import { CoveyError } from '../errors.js';
import { commonTextAt, stringAt } from './strings.js';

const floatView = new DataView(new ArrayBuffer(8));
const floatBytes = new Uint8Array(floatView.buffer);

export function malformed(what: string): CoveyError {
  return new CoveyError('CORRUPT', `the encoded data is malformed: ${what}.`);
}

/** Reads what `Writer` wrote. It trusts no length: one that reaches past the input throws CORRUPT. */
export class Reader {
  readonly #input: Uint8Array;
  #offset: number;
  #end: number;

  constructor(input: Uint8Array, offset = 0) {
    this.#input = input;
    this.#offset = offset;
    this.#end = input.length;
  }

  /** Whether the input, or the span that was entered, is used up. */
  get done(): boolean {
    return this.#offset >= this.#end;
  }

  byte(): number {
    return this.#input[this.#take(1)] as number;
  }

  bool(): boolean {
    return this.byte() !== 0;
  }

  /** Whether an optional value follows. None does where an earlier release, which did not know it, ended its record. */
  present(): boolean {
    return !this.done && this.bool();
  }

  uint(): number {
    const first = this.byte();
    return first < 0x80 ? first : this.#longUint(first);
  }

  /** The number of items that follow, each of which takes at least a byte. */
  count(): number {
    const count = this.uint();
    if (count > this.#end - this.#offset) throw malformed('it ends early');
    return count;
  }

  float(): number {
    const start = this.#take(8);
    for (let i = 0; i < 8; i++) floatBytes[i] = this.#input[start + i] as number;
    return floatView.getFloat64(0);
  }

  /** A view of the input, not a copy. */
  bytes(): Uint8Array {
    const size = this.uint();
    return new Uint8Array(this.#input.buffer, this.#input.byteOffset + this.#take(size), size);
  }

  text(): string {
    const header = this.uint();
    return header % 2 === 0 ? stringAt(this.#input, this.#take(header / 2), header / 2) : this.#utf16((header - 1) / 2);
  }

  /** Text that may come again and again, such as the name of a property. */
  commonText(): string {
    const header = this.uint();
    return header % 2 === 0
      ? commonTextAt(this.#input, this.#take(header / 2), header / 2)
      : this.#utf16((header - 1) / 2);
  }

  /** Confines reading to the span that starts here. Pass the result to `leaveSpan`. */
  enterSpan(): number {
    const size = this.count();
    const outerEnd = this.#end;
    this.#end = this.#offset + size;
    return outerEnd;
  }

  /** Skips what is left of the span: fields that a later release added. */
  leaveSpan(outerEnd: number): void {
    this.#offset = this.#end;
    this.#end = outerEnd;
  }

  #longUint(first: number): number {
    let value = first & 0x7f;
    for (let shift = 7; shift < 28; shift += 7) {
      const byte = this.byte();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    for (let scale = 2 ** 28; scale <= 2 ** 49; scale *= 128) {
      const byte = this.byte();
      value += (byte & 0x7f) * scale;
      if (byte < 0x80 && value <= Number.MAX_SAFE_INTEGER) return value;
    }
    throw malformed('a number is too long');
  }

  #utf16(size: number): string {
    const start = this.#take(size);
    const units: string[] = [];
    for (let at = start; at + 1 < start + size; at += 2) {
      units.push(String.fromCharCode((this.#input[at] ?? 0) | ((this.#input[at + 1] ?? 0) << 8)));
    }
    // `+=` would give a tree with a node of 32 bytes for each character.
    return units.join('');
  }

  #take(count: number): number {
    const start = this.#offset;
    if (count > this.#end - start) throw malformed('it ends early');
    this.#offset = start + count;
    return start;
  }
}
