import { CoveyError } from '../errors.js';

const INITIAL_BYTES = 4096;
/** A buffer that grew past this for one large value is released afterwards. */
const KEPT_BYTES = 512 * 1024;
/** Up to this length, a loop copies text or bytes faster than a call into the runtime does. */
const SHORT = 48;
const utf8 = new TextEncoder();
const LONE_SURROGATE = /\p{Surrogate}/u;

/** Appends to a growing buffer. `Reader` is its inverse. */
export class Writer {
  #buffer = new Uint8Array(INITIAL_BYTES);
  #view = new DataView(this.#buffer.buffer);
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

  /** What was written, as a view that is overwritten after the next `restart`. */
  finish(): Uint8Array {
    if (this.#length > this.#maxBytes) throw this.#tooLarge();
    const bytes = new Uint8Array(this.#view.buffer, 0, this.#length);
    if (this.#buffer.length > KEPT_BYTES) this.#use(new Uint8Array(INITIAL_BYTES));
    return bytes;
  }

  byte(value: number): void {
    this.#reserve(1);
    this.#buffer[this.#length++] = value;
  }

  bool(value: boolean): void {
    this.byte(value ? 1 : 0);
  }

  /** Writes whether an optional value follows, and returns that. */
  present<T>(value: T | undefined): value is T {
    this.bool(value !== undefined);
    return value !== undefined;
  }

  /** A whole number up to 2^53, seven bits to a byte, low bits first. */
  uint(value: number): void {
    this.#reserve(8);
    this.#length = this.#putUint(value, this.#length);
  }

  float(value: number): void {
    this.#reserve(8);
    this.#view.setFloat64(this.#length, value);
    this.#length += 8;
  }

  bytes(value: Uint8Array): void {
    this.uint(value.length);
    this.#append(value);
  }

  /** Twice the byte count and then UTF-8; or, for text that UTF-8 would alter, that number plus one and UTF-16LE. */
  text(value: string): void {
    if (!this.#ascii(value)) this.#unicode(value);
  }

  /** Begins a span whose length goes in front of it. Pass the result to `endSpan`. */
  beginSpan(): number {
    this.byte(0);
    return this.#length;
  }

  endSpan(start: number): void {
    const size = this.#length - start;
    if (size > 0x7f) {
      let extra = 0;
      for (let rest = size; rest > 0x7f; rest >>>= 7) extra++;
      this.#reserve(extra);
      this.#buffer.copyWithin(start + extra, start, this.#length);
      this.#length += extra;
    }
    this.#putUint(size, start - 1);
  }

  /** Writes nothing, and returns false, unless the text is ASCII. */
  #ascii(value: string): boolean {
    const { length } = value;
    if (length > SHORT) this.#checkRoom(length);
    this.#reserve(length + 8);
    const buffer = this.#buffer;
    const start = this.#putUint(length * 2, this.#length);
    if (length > SHORT) {
      if (utf8.encodeInto(value, buffer.subarray(start, start + length)).read < length) return false;
    } else {
      for (let i = 0; i < length; i++) {
        const code = value.charCodeAt(i);
        if (code > 0x7f) return false;
        buffer[start + i] = code;
      }
    }
    this.#length = start + length;
    return true;
  }

  #unicode(value: string): void {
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

  #putUint(value: number, offset: number): number {
    const buffer = this.#buffer;
    let at = offset;
    let rest = value;
    for (; rest > 0x7fff_ffff; rest = Math.floor(rest / 128)) buffer[at++] = (rest & 0x7f) | 0x80;
    let low = rest | 0;
    for (; low > 0x7f; low >>= 7) buffer[at++] = (low & 0x7f) | 0x80;
    buffer[at++] = low;
    return at;
  }

  #append(bytes: Uint8Array): void {
    this.#checkRoom(bytes.length);
    this.#reserve(bytes.length);
    this.#buffer.set(bytes, this.#length);
    this.#length += bytes.length;
  }

  #checkRoom(count: number): void {
    if (this.#length + count > this.#maxBytes) throw this.#tooLarge();
  }

  #reserve(count: number): void {
    if (this.#length + count > this.#buffer.length) this.#grow(count);
  }

  #grow(count: number): void {
    this.#checkRoom(0);
    const larger = new Uint8Array(Math.max(this.#buffer.length * 2, this.#length + count + INITIAL_BYTES));
    larger.set(this.#buffer.subarray(0, this.#length));
    this.#use(larger);
  }

  #use(buffer: Uint8Array<ArrayBuffer>): void {
    this.#buffer = buffer;
    this.#view = new DataView(buffer.buffer);
  }

  #tooLarge(): CoveyError {
    return new CoveyError('TOO_LARGE', `the value takes more than the limit of ${this.#maxBytes} bytes.`);
  }
}
