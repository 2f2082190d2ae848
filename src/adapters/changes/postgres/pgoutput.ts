// The messages of PostgreSQL's streaming replication protocol, and inside them those of pgoutput, version 1.
// See "Streaming Replication Protocol" and "Logical Replication Message Formats" in PostgreSQL's manual.
import { CoveyError } from '../../../core/errors.js';

export interface Column {
  readonly name: string;
  readonly typeOid: number;
  /** Whether it is part of the table's replica identity. */
  readonly isKey: boolean;
}

/** A row's columns as text. Undefined is a large value that an UPDATE left alone, and that the log therefore lacks. */
export type Tuple = readonly (string | null | undefined)[];

export interface RowChange {
  /** Absent for an INSERT, and for an UPDATE that kept its key under a replica identity other than FULL. */
  readonly before?: { readonly tuple: Tuple; readonly keyOnly: boolean };
  /** Absent for a DELETE. */
  readonly after?: Tuple;
}

export type StreamMessage =
  | { readonly type: 'keepalive'; readonly wantsReply: boolean }
  | { readonly type: 'begin'; readonly xid: number }
  | { readonly type: 'commit'; readonly endLsn: bigint }
  | { readonly type: 'relation'; readonly oid: number; readonly columns: readonly Column[] }
  /** `read` is put off, since most of a huge transaction is never looked at. Call it before the next message comes. */
  | { readonly type: 'row'; readonly oid: number; readonly isUpdate: boolean; read(): RowChange }
  | { readonly type: 'truncate'; readonly oids: readonly number[] }
  | { readonly type: 'message'; readonly prefix: string; read(): string }
  | { readonly type: 'other' };

/** PostgreSQL counts time from 2000. */
const EPOCH_MS = Date.UTC(2000, 0, 1);

class Cursor {
  readonly #bytes: Buffer;
  #at = 0;

  constructor(bytes: Buffer) {
    this.#bytes = bytes;
  }

  skip(length: number): this {
    this.#take(length);
    return this;
  }

  letter(): string {
    return String.fromCharCode(this.uint(1));
  }

  uint(length: 1 | 2 | 4): number {
    return this.#bytes.readUIntBE(this.#take(length), length);
  }

  lsn(): bigint {
    return this.#bytes.readBigUInt64BE(this.#take(8));
  }

  /** Text that ends with a zero byte. */
  name(): string {
    const end = this.#bytes.indexOf(0, this.#at);
    if (end < 0) throw unreadable('a name has no end');
    return this.#bytes.toString('utf8', this.#take(end + 1 - this.#at), end);
  }

  /** Text that follows its length. */
  text(): string {
    const start = this.#take(this.uint(4));
    return this.#bytes.toString('utf8', start, this.#at);
  }

  #take(length: number): number {
    if (this.#at + length > this.#bytes.length) throw unreadable('a message is cut short');
    this.#at += length;
    return this.#at - length;
  }
}

function unreadable(reason: string): CoveyError {
  return new CoveyError('CORRUPT', `PostgreSQL's replication stream could not be read: ${reason}.`);
}

/** Reads the content of one CopyData message. */
export function decodeStreamMessage(bytes: Buffer): StreamMessage {
  const cursor = new Cursor(bytes);
  const envelope = cursor.letter();
  if (envelope === 'k') return { type: 'keepalive', wantsReply: cursor.skip(16).uint(1) === 1 };
  if (envelope !== 'w') throw unreadable(`unknown envelope ${envelope}`);
  const kind = cursor.skip(24).letter();
  switch (kind) {
    case 'B':
      return { type: 'begin', xid: cursor.skip(16).uint(4) };
    case 'C':
      return { type: 'commit', endLsn: cursor.skip(9).lsn() };
    case 'R':
      return readRelation(cursor);
    case 'I':
    case 'U':
    case 'D':
      return { type: 'row', oid: cursor.uint(4), isUpdate: kind === 'U', read: () => readChange(cursor, kind) };
    case 'T': {
      const length = cursor.uint(4);
      cursor.skip(1);
      return { type: 'truncate', oids: Array.from({ length }, () => cursor.uint(4)) };
    }
    case 'M':
      return { type: 'message', prefix: cursor.skip(9).name(), read: () => cursor.text() };
    // A transaction's origin, and the name of a type.
    case 'O':
    case 'Y':
      return { type: 'other' };
    default:
      throw unreadable(`unknown message ${kind}`);
  }
}

function readRelation(cursor: Cursor): StreamMessage {
  const oid = cursor.uint(4);
  // The schema, the table's name, and the kind of its replica identity.
  cursor.name();
  cursor.name();
  const columns = Array.from({ length: cursor.skip(1).uint(2) }, () => {
    const column = { isKey: (cursor.uint(1) & 1) === 1, name: cursor.name(), typeOid: cursor.uint(4) };
    cursor.skip(4);
    return column;
  });
  return { type: 'relation', oid, columns };
}

function readChange(cursor: Cursor, kind: string): RowChange {
  const first = cursor.letter();
  if (first === 'N') return { after: readTuple(cursor) };
  const before = { tuple: readTuple(cursor), keyOnly: first === 'K' };
  return kind === 'D' ? { before } : { before, after: readTuple(cursor.skip(1)) };
}

function readTuple(cursor: Cursor): Tuple {
  return Array.from({ length: cursor.uint(2) }, () => {
    const kind = cursor.letter();
    if (kind === 't') return cursor.text();
    if (kind !== 'n' && kind !== 'u') throw unreadable(`unknown kind of column ${kind}`);
    return kind === 'n' ? null : undefined;
  });
}

/** A standby status update: the server may let go of the log up to `lsn`. */
export function encodeStatus(lsn: bigint): Buffer {
  const status = Buffer.alloc(34);
  status.write('r');
  // Written, flushed and applied.
  for (const offset of [1, 9, 17]) status.writeBigUInt64BE(lsn, offset);
  status.writeBigInt64BE(BigInt(Date.now() - EPOCH_MS) * 1000n, 25);
  return status;
}
