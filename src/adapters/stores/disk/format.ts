import { createCipheriv, createHash } from 'node:crypto';

/** The layout is set out in docs/adapters/stores.md. Any change to it needs a new version and a new fixture. */
export const FORMAT_VERSION = 1;
export const BLOCK_BYTES = 256 * 1024;
export const CHECKSUM_BYTES = 16;
export const SALT_BYTES = 8;
/** From the start of one block in a file to the start of the next. */
export const STRIDE_BYTES = BLOCK_BYTES + CHECKSUM_BYTES;

const MAGIC = Buffer.from([...Buffer.from('COVEY'), FORMAT_VERSION]);
const KEY_LENGTH_AT = 6;
const SALT_AT = 8;
const SIZE_AT = 16;
const KEY_AT = 24;
const HEADER_INDEX = 0xffff_ffff;
const HINT_LENGTH = 16;
const PUBLIC_GMAC_KEY = Buffer.alloc(16);

export interface Header {
  readonly key: string;
  readonly size: number;
  /** Random for each write, so that a block of an older write cannot pass for one of this. */
  readonly salt: Uint8Array;
}

/**
 * A block's checksum: GMAC under a public key, which detects damage but not tampering. It is fast, since processors
 * have instructions for it, and its nonce ties a block to one write and one position.
 */
export function checksum(salt: Uint8Array, index: number, bytes: Uint8Array): Buffer {
  const nonce = Buffer.allocUnsafe(SALT_BYTES + 4);
  nonce.set(salt);
  nonce.writeUInt32BE(index, SALT_BYTES);
  const gmac = createCipheriv('aes-128-gcm', PUBLIC_GMAC_KEY, nonce).setAAD(bytes);
  gmac.final();
  return gmac.getAuthTag();
}

export function headerBytes(keyLength: number): number {
  return KEY_AT + 2 * keyLength + CHECKSUM_BYTES;
}

/** The header length that the first bytes of a file claim. It is not yet verified by the checksum. */
export function claimedHeaderBytes(start: Buffer): number {
  return headerBytes(start.length < KEY_AT ? 0 : start.readUInt16BE(KEY_LENGTH_AT));
}

export function encodeHeader({ key, size, salt }: Header): Buffer {
  const fields = Buffer.alloc(KEY_AT + 2 * key.length);
  fields.set(MAGIC);
  fields.writeUInt16BE(key.length, KEY_LENGTH_AT);
  fields.set(salt, SALT_AT);
  fields.writeBigUInt64BE(BigInt(size), SIZE_AT);
  // UTF-8 would make one key of all that differ only in a lone surrogate.
  fields.write(key, KEY_AT, 'utf16le');
  return Buffer.concat([fields, checksum(salt, HEADER_INDEX, fields)]);
}

/** Undefined if the header is damaged. */
export function decodeHeader(start: Buffer): Header | undefined {
  const length = claimedHeaderBytes(start);
  if (start.length < length || !MAGIC.equals(start.subarray(0, MAGIC.length))) return undefined;
  const fields = start.subarray(0, length - CHECKSUM_BYTES);
  const salt = new Uint8Array(fields.subarray(SALT_AT, SIZE_AT));
  if (!checksum(salt, HEADER_INDEX, fields).equals(start.subarray(fields.length, length))) return undefined;
  return { key: fields.toString('utf16le', KEY_AT), size: Number(fields.readBigUInt64BE(SIZE_AT)), salt };
}

/** The key of a damaged header, if it is intact. The file's name holds its hash, which vouches for it. */
export function salvageKey(start: Buffer, fileName: string): string | undefined {
  const key = start.toString('utf16le', KEY_AT, claimedHeaderBytes(start) - CHECKSUM_BYTES);
  return fileNameOf(key) === fileName ? key : undefined;
}

/** How the file names of all keys with this prefix begin. It spares `list` from opening the others. */
export function nameHint(prefix: string): string {
  return Buffer.from(prefix.slice(0, HINT_LENGTH), 'latin1').toString('hex');
}

/** A name that is safe on any file system, whatever the key holds. */
export function fileNameOf(key: string): string {
  return `${nameHint(key)}-${createHash('sha256').update(key, 'utf16le').digest('hex')}`;
}

export function isBlobName(name: string): boolean {
  return /^[0-9a-f]{2,32}-[0-9a-f]{64}$/.test(name);
}
