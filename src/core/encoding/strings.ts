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

const BUCKETS = 1024;
const commonTexts = Array.from({ length: BUCKETS }, () => '');
/** For each bucket, the hash of the latest text that was not the common one. */
const latestHashes = new Int32Array(BUCKETS);

/**
 * Like `stringAt`, for text that may come again and again: the names of properties, and values such as a status or a currency.
 * Short ASCII text that has come twice is kept and used again. A thousand rows then share one string, and the engine need not
 * look a name up in its table of names each time.
 */
export function commonTextAt(input: Uint8Array, start: number, size: number): string {
  if (size > MAX_SHORT_BYTES) return stringAt(input, start, size);
  let hash = size;
  for (let i = 0; i < size; i++) hash = (Math.imul(hash, 31) + (input[start + i] as number)) | 0;
  const bucket = hash & (BUCKETS - 1);
  const known = commonTexts[bucket] as string;
  let same = known.length === size;
  for (let i = 0; same && i < size; i++) same = known.charCodeAt(i) === input[start + i];
  if (same) return known;
  const text = stringAt(input, start, size);
  // `Object.keys` gives the engine's own copy of the text. Text that is not ASCII could be mistaken for other bytes.
  if (latestHashes[bucket] === hash && isShortAscii(text))
    commonTexts[bucket] = Object.keys({ [text]: 0 })[0] as string;
  latestHashes[bucket] = hash;
  return text;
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
