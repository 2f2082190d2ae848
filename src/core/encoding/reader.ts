import { CoveyError } from '../errors.js';

const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });
const floatView = new DataView(new ArrayBuffer(8));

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
    return this.#input[this.#take(1)] ?? 0;
  }

  uint(): number {
    let value = 0;
    for (let scale = 1; scale <= 2 ** 49; scale *= 128) {
      const byte = this.byte();
      value += (byte & 0x7f) * scale;
      if (byte < 0x80 && value <= Number.MAX_SAFE_INTEGER) return value;
    }
    throw malformed('a number is too long');
  }

  /** The number of items that follow, each of which takes at least a byte. */
  count(): number {
    const count = this.uint();
    if (count > this.#end - this.#offset) throw malformed('it ends early');
    return count;
  }

  float(): number {
    const start = this.#take(8);
    for (let i = 0; i < 8; i++) floatView.setUint8(i, this.#input[start + i] ?? 0);
    return floatView.getFloat64(0);
  }

  /** A view of the input, not a copy. */
  bytes(): Uint8Array {
    const size = this.uint();
    return new Uint8Array(this.#input.buffer, this.#input.byteOffset + this.#take(size), size);
  }

  text(): string {
    const header = this.uint();
    const size = Math.floor(header / 2);
    const start = this.#take(size);
    if (header % 2 === 1) return this.#utf16(start, size);
    return (
      (size <= 64 ? this.#ascii(start, size) : undefined) ?? utf8.decode(this.#input.subarray(start, start + size))
    );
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

  #ascii(start: number, size: number): string | undefined {
    const codes = new Array<number>(size);
    for (let i = 0; i < size; i++) {
      const code = this.#input[start + i] ?? 0;
      if (code > 0x7f) return undefined;
      codes[i] = code;
    }
    return String.fromCharCode.apply(null, codes);
  }

  #utf16(start: number, size: number): string {
    let text = '';
    for (let at = start; at + 1 < start + size; at += 2) {
      text += String.fromCharCode((this.#input[at] ?? 0) | ((this.#input[at + 1] ?? 0) << 8));
    }
    return text;
  }

  #take(count: number): number {
    const start = this.#offset;
    if (count > this.#end - start) throw malformed('it ends early');
    this.#offset = start + count;
    return start;
  }
}
