import { CoveyError } from '../errors.js';

const INITIAL_BYTES = 8192;
/** Where values are larger, a new buffer has room for several of them, up to this much. */
const MAX_SPARE_BYTES = 64 * 1024;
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
  /** Where the present value began, and where the next byte goes. */
  #start = 0;
  #end = 0;
  #maxBytes = Number.POSITIVE_INFINITY;

  /** Begins a value in the place of the last one. Writing more than `maxBytes` then throws TOO_LARGE. */
  restart(maxBytes: number): this {
    this.#end = 0;
    return this.append(maxBytes);
  }

  /** Like `restart`, but what `finish` has returned so far stays as it is. */
  append(maxBytes: number): this {
    this.#start = this.#end;
    this.#maxBytes = maxBytes;
    return this;
  }

  /** The value that was written, as a view that is overwritten after the next `restart`. */
  finish(): Uint8Array {
    this.#checkRoom(0);
    const bytes = new Uint8Array(this.#view.buffer, this.#start, this.#end - this.#start);
    if (this.#buffer.length > KEPT_BYTES) this.#use(new Uint8Array(INITIAL_BYTES), 0);
    return bytes;
  }

  byte(value: number): void {
    this.#reserve(1);
    this.#buffer[this.#end++] = value;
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
    this.#end = this.#putUint(value, this.#end);
  }

  float(value: number): void {
    this.#reserve(8);
    this.#view.setFloat64(this.#end, value);
    this.#end += 8;
  }

  bytes(value: Uint8Array): void {
    this.uint(value.length);
    this.#copy(value);
  }

  /** Twice the byte count and then UTF-8; or, for text that UTF-8 would alter, that number plus one and UTF-16LE. */
  text(value: string): void {
    if (!this.#ascii(value)) this.#unicode(value);
  }

  /** Begins a span whose length goes in front of it. Pass the result to `endSpan`. */
  beginSpan(): number {
    this.byte(0);
    return this.#end - this.#start;
  }

  /** With `count`, that number goes in front of the span in place of its length. */
  endSpan(span: number, count = this.#end - this.#start - span): void {
    if (count > 0x7f) {
      let extra = 0;
      for (let rest = count; rest > 0x7f; rest >>>= 7) extra++;
      this.#reserve(extra);
      this.#buffer.copyWithin(this.#start + span + extra, this.#start + span, this.#end);
      this.#end += extra;
    }
    this.#putUint(count, this.#start + span - 1);
  }

  /** Writes nothing, and returns false, unless the text is ASCII. */
  #ascii(value: string): boolean {
    const { length } = value;
    if (length > SHORT) this.#checkRoom(length);
    this.#reserve(length + 8);
    const buffer = this.#buffer;
    const start = this.#putUint(length * 2, this.#end);
    if (length > SHORT) {
      if (utf8.encodeInto(value, buffer.subarray(start, start + length)).read < length) return false;
    } else {
      for (let i = 0; i < length; i++) {
        const code = value.charCodeAt(i);
        if (code > 0x7f) return false;
        buffer[start + i] = code;
      }
    }
    this.#end = start + length;
    return true;
  }

  #unicode(value: string): void {
    if (!LONE_SURROGATE.test(value)) {
      const encoded = utf8.encode(value);
      this.uint(encoded.length * 2);
      this.#copy(encoded);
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

  #copy(bytes: Uint8Array): void {
    this.#checkRoom(bytes.length);
    this.#reserve(bytes.length);
    this.#buffer.set(bytes, this.#end);
    this.#end += bytes.length;
  }

  #checkRoom(count: number): void {
    if (this.#end - this.#start + count > this.#maxBytes) throw this.#tooLarge();
  }

  #reserve(count: number): void {
    if (this.#end + count > this.#buffer.length) this.#grow(count);
  }

  /** Moves the present value to a new buffer. Earlier ones stay where they are. */
  #grow(count: number): void {
    this.#checkRoom(0);
    const written = this.#buffer.subarray(this.#start, this.#end);
    const needed = written.length + count;
    const spare = Math.min(MAX_SPARE_BYTES, INITIAL_BYTES + 16 * needed);
    const larger = new Uint8Array(Math.max(written.length * 2, needed + spare));
    larger.set(written);
    this.#use(larger, written.length);
  }

  #use(buffer: Uint8Array<ArrayBuffer>, length: number): void {
    this.#buffer = buffer;
    this.#view = new DataView(buffer.buffer);
    this.#start = 0;
    this.#end = length;
  }

  #tooLarge(): CoveyError {
    return new CoveyError('TOO_LARGE', `the value takes more than the limit of ${this.#maxBytes} bytes.`);
  }
}
