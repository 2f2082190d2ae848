// The messages of a miss and of a write, encoded field by field. They have the bytes that the table in wire.ts gives, which
// a test checks. The table's one loop serves objects of every shape, and so takes several times as long.
import { type Field, float, list, text } from '../core/encoding/fields.js';
import type { Reader } from '../core/encoding/reader.js';
import type { Writer } from '../core/encoding/writer.js';
import type { DirectCodecs } from '../link/messages.js';
import type { Copy, ProtocolMessage, Status } from './messages.js';

const tags = list(text);

function writeCopy(writer: Writer, copy: Copy): void {
  const span = writer.beginSpan();
  if (writer.present(copy.value)) writer.bytes(copy.value);
  if (writer.present(copy.version)) writer.text(copy.version);
  writer.float(copy.expiresAt);
  if (writer.present(copy.tags)) tags.write(writer, copy.tags);
  writer.float(copy.idleMs);
  writer.uint(copy.uses);
  writer.bool(copy.forwarded);
  if (writer.present(copy.aheadMs)) writer.float(copy.aheadMs);
  writer.endSpan(span);
}

function readCopy(reader: Reader): Copy {
  const outer = reader.enterSpan();
  const copy = {
    value: reader.present() ? reader.bytes() : undefined,
    version: reader.present() ? reader.text() : undefined,
    expiresAt: float.read(reader),
    tags: reader.present() ? tags.read(reader) : undefined,
    idleMs: float.read(reader),
    uses: reader.uint(),
    forwarded: reader.bool(),
    aheadMs: reader.present() ? float.read(reader) : undefined,
  };
  reader.leaveSpan(outer);
  return copy;
}

/** Every message uses this, so that all copies have one shape, which keeps the code that handles them fast. */
export const copyField: Field<Copy> = { write: writeCopy, read: readCopy };

function writeStatus(writer: Writer, status: Status | undefined): void {
  if (!writer.present(status)) return;
  const span = writer.beginSpan();
  writer.float(status.uptimeMs);
  writer.float(status.room);
  writer.float(status.idleMs);
  writer.float(status.weight);
  writer.endSpan(span);
}

function readStatus(reader: Reader): Status | undefined {
  if (!reader.present()) return undefined;
  const outer = reader.enterSpan();
  const status = {
    uptimeMs: float.read(reader),
    room: float.read(reader),
    idleMs: float.read(reader),
    weight: float.read(reader),
  };
  reader.leaveSpan(outer);
  return status;
}

export const HOT_MESSAGES: DirectCodecs<ProtocolMessage> = {
  read: {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.id);
      writer.text(message.key);
      writer.bool(message.canLoad);
      if (writer.present(message.version)) writer.text(message.version);
      if (writer.present(message.tags)) tags.write(writer, message.tags);
    },
    read: (reader) => ({
      type: 'read',
      status: readStatus(reader),
      id: reader.uint(),
      key: reader.text(),
      canLoad: reader.bool(),
      version: reader.present() ? reader.text() : undefined,
      tags: reader.present() ? tags.read(reader) : undefined,
    }),
  },
  'read-granted': {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.id);
      writer.text(message.key);
      writer.bool(message.master);
      writeCopy(writer, message.copy);
    },
    read: (reader) => ({
      type: 'read-granted',
      status: readStatus(reader),
      id: reader.uint(),
      key: reader.text(),
      master: reader.bool(),
      copy: readCopy(reader),
    }),
  },
  'load-granted': {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.id);
      writer.text(message.key);
      writer.uint(message.uses);
      if (writer.present(message.copy)) writeCopy(writer, message.copy);
      if (writer.present(message.narrowly)) writer.bool(message.narrowly);
      if (writer.present(message.wantsCopy)) writer.bool(message.wantsCopy);
    },
    read: (reader) => ({
      type: 'load-granted',
      status: readStatus(reader),
      id: reader.uint(),
      key: reader.text(),
      uses: reader.uint(),
      copy: reader.present() ? readCopy(reader) : undefined,
      narrowly: reader.present() ? reader.bool() : undefined,
      wantsCopy: reader.present() ? reader.bool() : undefined,
    }),
  },
  'loaded-copy': {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.text(message.key);
      writeCopy(writer, message.copy);
    },
    read: (reader) => ({ type: 'loaded-copy', status: readStatus(reader), key: reader.text(), copy: readCopy(reader) }),
  },
  'write-request': {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.id);
      writer.text(message.key);
      writer.bool(message.wantsCopy);
      writer.bool(message.hasCopy);
      if (writer.present(message.removes)) writer.bool(message.removes);
    },
    read: (reader) => ({
      type: 'write-request',
      status: readStatus(reader),
      id: reader.uint(),
      key: reader.text(),
      wantsCopy: reader.bool(),
      hasCopy: reader.bool(),
      removes: reader.present() ? reader.bool() : undefined,
    }),
  },
  'write-granted': {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.id);
      writer.text(message.key);
      writer.uint(message.fenceEpoch);
      if (writer.present(message.copy)) writeCopy(writer, message.copy);
      if (writer.present(message.removed)) writer.bool(message.removed);
    },
    read: (reader) => ({
      type: 'write-granted',
      status: readStatus(reader),
      id: reader.uint(),
      key: reader.text(),
      fenceEpoch: reader.uint(),
      copy: reader.present() ? readCopy(reader) : undefined,
      removed: reader.present() ? reader.bool() : undefined,
    }),
  },
  fetch: {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.ask);
      writer.text(message.key);
      if (writer.present(message.takesMaster)) writer.bool(message.takesMaster);
    },
    read: (reader) => ({
      type: 'fetch',
      status: readStatus(reader),
      ask: reader.uint(),
      key: reader.text(),
      takesMaster: reader.present() ? reader.bool() : undefined,
    }),
  },
  fetched: {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.ask);
      writer.text(message.key);
      if (writer.present(message.copy)) writeCopy(writer, message.copy);
      if (writer.present(message.loadFailed)) writer.bool(message.loadFailed);
    },
    read: (reader) => ({
      type: 'fetched',
      status: readStatus(reader),
      ask: reader.uint(),
      key: reader.text(),
      copy: reader.present() ? readCopy(reader) : undefined,
      loadFailed: reader.present() ? reader.bool() : undefined,
    }),
  },
  revoke: {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.ask);
      writer.text(message.key);
      writer.bool(message.wantsCopy);
    },
    read: (reader) => ({
      type: 'revoke',
      status: readStatus(reader),
      ask: reader.uint(),
      key: reader.text(),
      wantsCopy: reader.bool(),
    }),
  },
  released: {
    write(writer, message) {
      writeStatus(writer, message.status);
      writer.uint(message.ask);
      writer.text(message.key);
      if (writer.present(message.copy)) writeCopy(writer, message.copy);
    },
    read: (reader) => ({
      type: 'released',
      status: readStatus(reader),
      ask: reader.uint(),
      key: reader.text(),
      copy: reader.present() ? readCopy(reader) : undefined,
    }),
  },
};
