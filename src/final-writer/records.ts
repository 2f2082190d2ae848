import { collectBytes, concatBytes } from '../core/bytes.js';
import { decode, encode, type Field } from '../core/encoding/fields.js';
import { CoveyError, show } from '../core/errors.js';
import type { Store } from '../core/storage.js';

/** A stored blob is this byte, the length of a record in four bytes, the record, and any content. */
const FORMAT = 1;
export const PREFIX_BYTES = 5;
/** Nearly every record fits in the first read. */
const FIRST_READ_BYTES = 4096;

export function encodeRecord<T>(field: Field<T>, value: T): Uint8Array {
  const record = encode(field, value);
  const prefix = new Uint8Array(PREFIX_BYTES);
  prefix[0] = FORMAT;
  new DataView(prefix.buffer).setUint32(1, record.length);
  return concatBytes([prefix, record]);
}

/** Reads the record at the start of a blob, without its content. Throws CORRUPT if it is damaged or gone. */
async function readRecord<T>(store: Store, key: string, field: Field<T>): Promise<T> {
  let bytes = await readStart(store, key, FIRST_READ_BYTES);
  if (bytes.length < PREFIX_BYTES) throw damaged(key);
  if (bytes[0] !== FORMAT) {
    const text = `the store's ${show(key)} has format ${bytes[0]}, and this release reads only format ${FORMAT}.`;
    throw new CoveyError('INVALID_ARGUMENT', `${text} Use the release that wrote it.`);
  }
  const end = recordEnd(bytes);
  if (end > bytes.length) bytes = await readStart(store, key, end);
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
    if (isDamage(error)) return undefined;
    throw error;
  }
}

export function damaged(key: string): CoveyError {
  return new CoveyError('CORRUPT', `the store's ${show(key)} is missing or cut short.`);
}

export function isDamage(error: unknown): boolean {
  return typeof error === 'object' && error !== null && Reflect.get(error, 'code') === 'CORRUPT';
}

/** Where a node's keys start. The node's id is no part of it, so a store may move to another address. */
export function keyPrefix(kind: 'file-client' | 'site-server', name: string): string {
  return `${kind}/${JSON.stringify(name)}/`;
}

export async function keysOf(store: Store, prefix: string): Promise<string[]> {
  const keys: string[] = [];
  for await (const { key } of store.list(prefix)) keys.push(key);
  return keys.sort();
}

async function readStart(store: Store, key: string, end: number): Promise<Uint8Array> {
  return collectBytes((await store.read(key, { end }))?.body ?? []);
}
