import { concatBytes } from '../../core/bytes.js';
import { decode, encode, type Field } from '../../core/encoding/fields.js';
import { CoveyError, hasCode, show } from '../../core/errors.js';
import type { Store } from '../../core/storage.js';
import { readBytes } from '../../core/stores.js';
import { inBatches } from '../../runtime/batches.js';
import { STORE_CONCURRENCY } from '../limits.js';

/** A stored blob is this byte, the length of a record in four bytes, the record, and any content. */
const FORMAT = 1;
export const PREFIX_BYTES = 5;
/** Nearly every record fits in the first read. */
const FIRST_READ_BYTES = 4096;
const MAX_FAILURES = STORE_CONCURRENCY;

export function encodeRecord<T>(field: Field<T>, value: T): Uint8Array {
  const record = encode(field, value);
  const prefix = new Uint8Array(PREFIX_BYTES);
  prefix[0] = FORMAT;
  new DataView(prefix.buffer).setUint32(1, record.length);
  return concatBytes([prefix, record]);
}

/** Reads the record at the start of a blob, without its content. Throws CORRUPT if it is damaged or gone. */
async function readRecord<T>(store: Store, key: string, field: Field<T>): Promise<T> {
  let bytes = await readBytes(store, key, { end: FIRST_READ_BYTES });
  if (!bytes || bytes.length < PREFIX_BYTES) throw damaged(key);
  if (bytes[0] !== FORMAT) {
    const text = `the store's ${show(key)} has format ${bytes[0]}, and this release reads only format ${FORMAT}.`;
    throw new CoveyError('INVALID_ARGUMENT', `${text} Use the release that wrote it.`);
  }
  const end = recordEnd(bytes);
  if (end > bytes.length) bytes = await readBytes(store, key, { end });
  if (!bytes) throw damaged(key);
  return decode(field, bytes.subarray(PREFIX_BYTES, end));
}

/** Where the record ends, given the start of a blob. */
export function recordEnd(start: Uint8Array): number {
  return PREFIX_BYTES + new DataView(start.buffer, start.byteOffset).getUint32(1);
}

/** As `readRecord`, but gives undefined in place of CORRUPT. */
export async function readSoundRecord<T>(store: Store, key: string, field: Field<T>): Promise<T | undefined> {
  try {
    return await readRecord(store, key, field);
  } catch (error) {
    if (hasCode(error, 'CORRUPT')) return undefined;
    throw error;
  }
}

/**
 * Reads the record of each key. One that is `damaged`, or that the store `failed` to read, does not keep the others from
 * being used. But if the store fails for all, or for many, the fault is the store's, and this throws.
 */
export async function readRecords<T extends object>(
  store: Store,
  keys: readonly string[],
  field: Field<T>,
): Promise<(T | 'damaged' | 'failed')[]> {
  const errors: unknown[] = [];
  const read = (key: string): Promise<T | 'damaged' | 'failed'> =>
    readRecord(store, key, field).catch((error: unknown) => {
      if (hasCode(error, 'CORRUPT')) return 'damaged';
      if (hasCode(error, 'INVALID_ARGUMENT') || errors.push(error) >= Math.min(keys.length, MAX_FAILURES)) throw error;
      return 'failed';
    });
  return inBatches(keys, STORE_CONCURRENCY, read);
}

export function damaged(key: string): CoveyError {
  return new CoveyError('CORRUPT', `the store's ${show(key)} is missing or cut short.`);
}
