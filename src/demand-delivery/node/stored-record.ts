import { concatBytes } from '../../core/bytes.js';
import { decode, encode, type Field } from '../../core/encoding/fields.js';
import { CoveyError, show } from '../../core/errors.js';
import type { Store } from '../../core/storage.js';
import { readBytes } from '../../core/stores.js';

/** The first byte of every stored record. docs/protocols/demand-delivery.md sets out the layout. */
const FORMAT_VERSION = 1;

export function writeRecord<T>(store: Store, key: string, field: Field<T>, value: T): Promise<void> {
  return store.write(key, concatBytes([Uint8Array.of(FORMAT_VERSION), encode(field, value)]));
}

/** Throws CORRUPT for a record that is damaged or of another format. */
export async function readRecord<T>(store: Store, key: string, field: Field<T>): Promise<T | undefined> {
  const bytes = await readBytes(store, key);
  if (!bytes) return undefined;
  if (bytes[0] === FORMAT_VERSION) return decode(field, bytes.subarray(1));
  throw new CoveyError('CORRUPT', `${show(key)} has the format ${bytes[0]}, and this release reads ${FORMAT_VERSION}.`);
}
