import { decode, encode, float, list, oneOf, record, text, uint } from '../../../core/encoding/fields.js';

const kind = oneOf('file', 'directory', 'unlisted', 'forbidden', 'removed');

/** What the tree knows of one path. */
export interface TreeEntry {
  readonly path: string;
  /**
   * `unlisted` is a directory that its server has not yet been able to list, and `forbidden` one that the origin
   * refuses to list. `removed` occurs only in updates.
   */
  readonly kind: 'file' | 'directory' | 'unlisted' | 'forbidden' | 'removed';
  readonly size: number;
  readonly modifiedAt: number;
  /** For a mount, this is the id of its origin. */
  readonly version: string;
}

/** Marks a directory in the place of its time. An earlier release takes it for an unknown time, and needs no new kind. */
const PARTIAL = -1;

export function directoryEntry(path: string, version: string): TreeEntry {
  return { path, kind: 'directory', size: 0, modifiedAt: 0, version };
}

/** A partial directory may hold more than the tree shows: its own page hides its index, or it is a link that was cut. */
export function asPartial(directory: TreeEntry): TreeEntry {
  return { ...directory, modifiedAt: PARTIAL };
}

export function isPartial({ kind, modifiedAt }: TreeEntry): boolean {
  return kind === 'directory' && modifiedAt === PARTIAL;
}

/** An entry under the key by which it is sorted. */
export interface Row extends Omit<TreeEntry, 'path'> {
  readonly key: string;
}

/** A key is written as the length that it shares with the one before, and the rest. */
const page = list(record({ shared: uint, rest: text, kind, size: uint, modifiedAt: float, version: text }));

export function encodePage(rows: readonly Row[]): Uint8Array {
  let previous = '';
  const packed = rows.map(({ key, kind, size, modifiedAt, version }) => {
    let shared = 0;
    while (shared < previous.length && previous.charCodeAt(shared) === key.charCodeAt(shared)) shared++;
    previous = key;
    return { shared, rest: key.slice(shared), kind, size, modifiedAt, version };
  });
  return encode(page, packed);
}

export function decodePage(bytes: Uint8Array): Row[] {
  let key = '';
  return decode(page, bytes).map(({ shared, rest, kind, size, modifiedAt, version }) => {
    key = key.slice(0, shared) + rest;
    return { key, kind, size, modifiedAt, version };
  });
}
