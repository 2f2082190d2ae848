import {
  bytes,
  type Field,
  fields,
  float,
  optional,
  type Shape,
  type ShapeOf,
  text,
  uint,
} from '../core/encoding/fields.js';

/** How a lease is asked for, granted and given up. A machine that keeps several with one peer tells them apart by `scope`. */
export type LeaseMessage =
  | { readonly type: 'lease-request'; readonly id: number; readonly scope?: string }
  /** Answers the request `id`. The holder counts `durationMs` from when it sent that request. */
  | { readonly type: 'lease-grant'; readonly id: number; readonly durationMs: number; readonly scope?: string }
  | { readonly type: 'lease-release'; readonly scope?: string };

/** What `Transfers` sends. These never reach a machine. */
export type TransferMessage =
  | { readonly type: 'transfer-start'; readonly id: number; readonly header: Uint8Array }
  | { readonly type: 'transfer-piece'; readonly id: number; readonly piece: Uint8Array }
  | { readonly type: 'transfer-end'; readonly id: number; readonly failure?: string }
  | { readonly type: 'transfer-credit'; readonly id: number; readonly bytes: number }
  | { readonly type: 'transfer-cancel'; readonly id: number };

/**
 * The encoding of each member of a union of messages. It compiles only if it has exactly the union's messages and fields.
 * A message is numbered by its position in the table, so add new ones only at the end.
 */
export type MessageTable<Message extends { readonly type: string }> = {
  readonly [Type in Message['type']]: ShapeOf<Omit<Extract<Message, { type: Type }>, 'type'>>;
};

const leaseMessages: MessageTable<LeaseMessage> = {
  'lease-request': { id: uint, scope: optional(text) },
  'lease-grant': { id: uint, durationMs: float, scope: optional(text) },
  'lease-release': { scope: optional(text) },
};

const transferMessages: MessageTable<TransferMessage> = {
  'transfer-start': { id: uint, header: bytes },
  'transfer-piece': { id: uint, piece: bytes },
  'transfer-end': { id: uint, failure: optional(text) },
  'transfer-credit': { id: uint, bytes: uint },
  'transfer-cancel': { id: uint },
};

const TRANSFER_TYPES = new Set(Object.keys(transferMessages));

export function isTransferMessage(message: { readonly type: string }): message is TransferMessage {
  return TRANSFER_TYPES.has(message.type);
}

/** Reads as undefined where the type is one that only a later release knows. */
export type MessageCodec<Message> = Field<Message | TransferMessage | undefined>;

/** Code of its own for some messages. It reads and writes their fields, without the length in front of them. */
export type DirectCodecs<Message extends { readonly type: string }> = {
  readonly [Type in Message['type']]?: Field<Extract<Message, { type: Type }>>;
};

/** The encoding of a protocol's messages, together with those that all protocols share. */
export function messageCodec<Own extends { readonly type: string }>(
  table: MessageTable<Exclude<Own, LeaseMessage>>,
  direct: DirectCodecs<Exclude<Own, LeaseMessage>> = {},
): MessageCodec<Own> {
  const byNumber: Field<unknown>[] = [];
  const byType = new Map<string, { number: number; field: Field<unknown> }>();
  const ranges: [first: number, table: object][] = [
    [0, leaseMessages],
    [16, transferMessages],
    [32, table],
  ];
  for (const [first, messages] of ranges) {
    Object.entries(messages).forEach(([type, shape], index) => {
      const field: Field<unknown> = Reflect.get(direct, type) ?? fields(shape as Shape, type);
      byNumber[first + index] = field;
      byType.set(type, { number: first + index, field });
    });
  }
  return {
    write(writer, message) {
      const known = message && byType.get(message.type);
      if (!known) throw new TypeError(`No message has the type ${message?.type}.`);
      writer.uint(known.number);
      const span = writer.beginSpan();
      known.field.write(writer, message);
      writer.endSpan(span);
    },
    read(reader) {
      const field = byNumber[reader.uint()];
      if (!field) return undefined;
      const outer = reader.enterSpan();
      const message = field.read(reader) as Own | TransferMessage;
      reader.leaveSpan(outer);
      return message;
    },
  };
}
