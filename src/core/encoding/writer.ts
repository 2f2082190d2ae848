import { CoveyError } from '../errors.js';

const INITIAL_BYTES = 4096;
/** A buffer that grew past this for one large value is let go afterwards. */
const KEPT_BYTES = 512 * 1024;
const utf8 = new TextEncoder();
const LONE_SURROGATE = /\p{Surrogate}/u;
const floatView = new DataView(new ArrayBuffer(8));
const floatBytes = new Uint8Array(floatView.buffer);

/** Appends to a growing buffer. `Reader` is its inverse. */
export class Writer {
  #buffer = new Uint8Array(INITIAL_BYTES);
  #length = 0;
  #maxBytes = Number.POSITIVE_INFINITY;

  get length(): number {
    return this.#length;
  }

  /** Starts afresh. Writing more than `maxBytes` then throws TOO_LARGE. */
  restart(maxBytes: number): this {
    this.#length = 0;
    this.#maxBytes = maxBytes;
    return this;
  }

  /** What was written, as a view that the next `restart` spoils. */
  finish(): Uint8Array {
    this.#reserve(0);
    const bytes = this.#buffer.subarray(0, this.#length);
    if (this.#buffer.length > KEPT_BYTES) this.#buffer = new Uint8Array(INITIAL_BYTES);
    return bytes;
  }

  byte(value: number): void {
    this.#reserve(1);
    this.#buffer[this.#length++] = value;
  }

  /** A whole number up to 2^53, seven bits to a byte, low bits first. */
  uint(value: number): void {
    this.#reserve(8);
    this.#length = this.#putUint(value, this.#length);
  }

  float(value: number): void {
    this.#reserve(8);
    floatView.setFloat64(0, value);
    for (let i = 0; i < 8; i++) this.#buffer[this.#length++] = floatBytes[i] ?? 0;
  }

  bytes(value: Uint8Array): void {
    this.uint(value.length);
    this.#append(value);
  }

  /** Twice the byte count and then UTF-8; or, for text that UTF-8 would alter, that number plus one and UTF-16LE. */
  text(value: string): void {
    if (value.length <= 64 && this.#ascii(value)) return;
    if (!LONE_SURROGATE.test(value)) {
      const encoded = utf8.encode(value);
      this.uint(encoded.length * 2);
      this.#append(encoded);
      return;
    }
    this.uint(value.length * 4 + 1);
    for (let i = 0; i < value.length; i++) {
      this.byte(value.charCodeAt(i) & 0xff);
      this.byte(value.charCodeAt(i) >> 8);
    }
  }

  /** Begins a span whose length goes in front of it. Pass the result to `endSpan`. */
  beginSpan(): number {
    this.byte(0);
    return this.#length;
  }

  endSpan(start: number): void {
    const size = this.#length - start;
    let extra = 0;
    for (let rest = size; rest > 0x7f; rest >>>= 7) extra++;
    if (extra > 0) {
      this.#reserve(extra);
      this.#buffer.copyWithin(start + extra, start, this.#length);
      this.#length += extra;
    }
    this.#putUint(size, start - 1);
  }

  #ascii(value: string): boolean {
    this.#reserve(value.length + 2);
    const buffer = this.#buffer;
    let at = this.#putUint(value.length * 2, this.#length);
    for (let i = 0; i < value.length; i++) {
      const code = value.charCodeAt(i);
      if (code > 0x7f) return false;
      buffer[at++] = code;
    }
    this.#length = at;
    return true;
  }

  #putUint(value: number, offset: number): number {
    let at = offset;
    let rest = value;
    for (; rest > 0x7f; rest = Math.floor(rest / 128)) this.#buffer[at++] = (rest & 0x7f) | 0x80;
    this.#buffer[at++] = rest;
    return at;
  }

  #append(bytes: Uint8Array): void {
    if (this.#length + bytes.length > this.#maxBytes) throw this.#tooLarge();
    this.#reserve(bytes.length);
    this.#buffer.set(bytes, this.#length);
    this.#length += bytes.length;
  }

  #reserve(count: number): void {
    if (this.#length > this.#maxBytes) throw this.#tooLarge();
    if (this.#length + count <= this.#buffer.length) return;
    const larger = new Uint8Array(Math.max(this.#buffer.length * 2, this.#length + count + INITIAL_BYTES));
    larger.set(this.#buffer.subarray(0, this.#length));
    this.#buffer = larger;
  }

  #tooLarge(): CoveyError {
    return new CoveyError('TOO_LARGE', `the value takes more than the limit of ${this.#maxBytes} bytes.`);
  }
}
