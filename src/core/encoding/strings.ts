// Makes strings from UTF-8. Most are short, and for those a call to the platform's decoder costs more than the decoding.

const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });
const MAX_SHORT_BYTES = 40;
/** One array for each length, so that making a string allocates nothing else. */
const codesByLength = Array.from({ length: MAX_SHORT_BYTES + 1 }, (_, length) => Array.from({ length }, () => 0));

export function stringAt(input: Uint8Array, start: number, size: number): string {
  if (size <= MAX_SHORT_BYTES) {
    const codes = codesByLength[size] as number[];
    let bits = 0;
    for (let i = 0; i < size; i++) {
      const code = input[start + i] as number;
      codes[i] = code;
      bits |= code;
    }
    if (bits < 0x80) return String.fromCharCode.apply(null, codes);
  }
  return utf8.decode(input.subarray(start, start + size));
}

const NAME_BUCKETS = 1024;
const names = Array.from({ length: NAME_BUCKETS }, () => '');

/**
 * Like `stringAt`, for the name of a property. The same few names come again and again, and the engine must look each new
 * string up in its table of names before it can use it as one. So the latest short ASCII names are kept and used again.
 */
export function nameAt(input: Uint8Array, start: number, size: number): string {
  if (size > MAX_SHORT_BYTES) return stringAt(input, start, size);
  let hash = size;
  for (let i = 0; i < size; i++) hash = (Math.imul(hash, 31) + (input[start + i] as number)) | 0;
  const bucket = hash & (NAME_BUCKETS - 1);
  const known = names[bucket] as string;
  let same = known.length === size;
  for (let i = 0; same && i < size; i++) same = known.charCodeAt(i) === input[start + i];
  if (same) return known;
  const name = stringAt(input, start, size);
  // `Object.keys` gives the engine's own copy of the name. A name that is not ASCII could be mistaken for other bytes.
  if (/^[ -~]*$/.test(name)) names[bucket] = Object.keys({ [name]: 0 })[0] as string;
  return name;
}

/** V8 copies a shorter part of a string when it is cut out. */
const MIN_SLICE_LENGTH = 13;
const NO_PROPERTIES = {};

export function isShortAscii(text: string): boolean {
  if (text.length > MAX_SHORT_BYTES) return false;
  let bits = 0;
  for (let i = 0; i < text.length; i++) bits |= text.charCodeAt(i);
  return bits < 0x80;
}

/** The text, with characters of its own: see `detached`. Undefined unless it is short and ASCII. */
export function copyOfShortAscii(text: string): string | undefined {
  if (!isShortAscii(text)) return undefined;
  if (text.length < MIN_SLICE_LENGTH) return text;
  const codes = codesByLength[text.length] as number[];
  for (let i = 0; i < codes.length; i++) codes[i] = text.charCodeAt(i);
  return String.fromCharCode.apply(null, codes);
}

/**
 * In V8, a string that was cut from another is a view of it, so a key that came from a request's body would keep the whole
 * body alive. Using a string as the name of a property gives it characters of its own. Unlike a copy it stays the same
 * string, which a later lookup matches without comparing characters.
 */
export function detached(text: string): string {
  if (text.length >= MIN_SLICE_LENGTH) Object.prototype.propertyIsEnumerable.call(NO_PROPERTIES, text);
  return text;
}
