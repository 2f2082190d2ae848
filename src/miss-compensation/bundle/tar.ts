import { concatBytes } from '../../core/bytes.js';

// Headers of POSIX pax archives. They are only ever written: a reader makes the header that it expects and compares,
// so these bytes are part of the bundle format and must not change.

export const BLOCK_BYTES = 512;
const NAME_BYTES = 100;
const SIZE_AT = 124;
/** The most that 11 octal digits hold. */
const MAX_NUMBER = 8 ** 11 - 1;

const utf8 = new TextEncoder();

export interface TarMember {
  /** A directory's name ends in a slash. */
  readonly name: string;
  readonly size: number;
  readonly modifiedAt: number;
}

/** A member's header: one block, preceded by an extended header if the name or the size does not fit in it. */
export function headerOf({ name, size, modifiedAt }: TarMember): Uint8Array {
  const plainName = name.replace(/[^ -~]/g, '_').slice(0, NAME_BYTES);
  const seconds = Math.min(MAX_NUMBER, Math.max(0, Math.floor(modifiedAt / 1000)));
  const header = block(plainName, name.endsWith('/') ? '5' : '0', size > MAX_NUMBER ? 0 : size, seconds);
  if (plainName === name && size <= MAX_NUMBER) return header;
  const records = utf8.encode(paxRecord('path', name) + (size > MAX_NUMBER ? paxRecord('size', String(size)) : ''));
  return concatBytes([block('PaxHeader', 'x', records.length, 0), records, paddingAfter(records.length), header]);
}

export function paddingAfter(size: number): Uint8Array {
  return new Uint8Array((BLOCK_BYTES - (size % BLOCK_BYTES)) % BLOCK_BYTES);
}

export function endOfArchive(): Uint8Array {
  return new Uint8Array(2 * BLOCK_BYTES);
}

/** The size that a block claims, if it is a header. */
export function claimedSize(header: Uint8Array): number {
  return Math.max(0, Number.parseInt(String.fromCharCode(...header.subarray(SIZE_AT, SIZE_AT + 11)), 8) || 0);
}

function block(name: string, type: '0' | '5' | 'x', size: number, seconds: number): Uint8Array {
  const bytes = new Uint8Array(BLOCK_BYTES);
  const put = (offset: number, text: string): void => {
    for (let i = 0; i < text.length; i++) bytes[offset + i] = text.charCodeAt(i);
  };
  put(0, name);
  put(100, octal(type === '5' ? 0o755 : 0o644, 7));
  put(108, octal(0, 7));
  put(116, octal(0, 7));
  put(SIZE_AT, octal(size, 11));
  put(136, octal(seconds, 11));
  // The checksum is taken with spaces in its own place.
  put(148, ' '.repeat(8));
  put(156, type);
  put(257, 'ustar');
  put(263, '00');
  const checksum = bytes.reduce((sum, byte) => sum + byte, 0);
  put(148, `${octal(checksum, 6)}\0`);
  return bytes;
}

function octal(value: number, digits: number): string {
  return value.toString(8).padStart(digits, '0');
}

/** A record starts with its own length, those digits included. */
function paxRecord(key: string, value: string): string {
  const rest = ` ${key}=${value}\n`;
  const bytes = utf8.encode(rest).length;
  return `${bytes + String(bytes + String(bytes).length).length}${rest}`;
}
