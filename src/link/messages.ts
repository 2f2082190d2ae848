import {
  bytes,
  type Field,
  float,
  optional,
  type RecordOf,
  record,
  type Shape,
  text,
  uint,
} from '../core/encoding/fields.js';

/** A protocol's messages by type. A message is numbered by its position, so add new ones only at the end. */
type MessageTable = Readonly<Record<string, Shape>>;

export type MessageOf<Table extends MessageTable> = {
  [Type in keyof Table & string]: { readonly type: Type } & RecordOf<Table[Type]>;
}[keyof Table & string];

const leaseMessages = {
  'lease-request': { id: uint, scope: optional(text) },
  'lease-grant': { id: uint, durationMs: float, scope: optional(text) },
  'lease-release': { scope: optional(text) },
} as const;

const transferMessages = {
  'transfer-start': { id: uint, header: bytes },
  'transfer-piece': { id: uint, piece: bytes },
  'transfer-end': { id: uint, failure: optional(text) },
  'transfer-credit': { id: uint, bytes: uint },
  'transfer-cancel': { id: uint },
} as const;

export type LeaseMessage = MessageOf<typeof leaseMessages>;
export type TransferMessage = MessageOf<typeof transferMessages>;

/** Reads as undefined where the type is one that only a later release knows. */
export type MessageCodec<Message> = Field<Message | TransferMessage | undefined>;

/** The encoding of a protocol's messages, together with those that all protocols share. */
export function messageCodec<Table extends MessageTable>(table: Table): MessageCodec<MessageOf<Table> | LeaseMessage> {
  type Message = MessageOf<Table> | LeaseMessage | TransferMessage;
  const byNumber = new Map<number, Field<unknown>>();
  const byType = new Map<string, { number: number; field: Field<unknown> }>();
  const ranges: [first: number, MessageTable][] = [
    [0, leaseMessages],
    [16, transferMessages],
    [32, table],
  ];
  for (const [first, messages] of ranges) {
    Object.entries(messages).forEach(([type, shape], index) => {
      const field = record(shape, type);
      byNumber.set(first + index, field);
      byType.set(type, { number: first + index, field });
    });
  }
  return {
    write(writer, message) {
      const known = message && byType.get(message.type);
      if (!known) throw new TypeError(`No message has the type ${message?.type}.`);
      writer.uint(known.number);
      known.field.write(writer, message);
    },
    read: (reader) => byNumber.get(reader.uint())?.read(reader) as Message | undefined,
  };
}
