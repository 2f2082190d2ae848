import { bytes, encode, type Field, list, oneOf } from '../core/encoding/fields.js';
import { Reader } from '../core/encoding/reader.js';
import type { Slab } from '../core/encoding/slab.js';
import type { Writer } from '../core/encoding/writer.js';
import { NODE_KINDS, type NodeKind } from '../core/peer.js';
import { MAX_RECEIVED_FRAME_BYTES } from './limits.js';

const MAGIC = 0xc0;
const VERSION = 1;
/** The magic byte, the version, and a checksum of the rest. */
const PREFIX_BYTES = 6;

export interface Segment {
  readonly sequence: number;
  /** Part of a message too long for one frame. It comes before `messages`, and `last` says that it completes one. */
  readonly fragment?: Uint8Array;
  readonly last: boolean;
  readonly messages: readonly Uint8Array[];
}

/** On the wire, a record of these fields in this order. */
export interface Frame {
  readonly name: string;
  readonly fromKind: NodeKind;
  readonly toKind: NodeKind;
  readonly type: 'hello' | 'challenge' | 'data' | 'goodbye';
  /** The sender's nonce, and the receiver's as the sender knows it. The two name a session. */
  readonly from: number;
  readonly to: number;
  /** In a `hello`: the sender's nonce in the session that it doubts. In `data`: its incarnation, until that is known. */
  readonly about: number;
  /** How many segments have arrived in order, and how many more wait behind a gap. */
  readonly received: number;
  readonly waiting: number;
  readonly segment?: Segment;
}

/** Why a frame or message was thrown away. */
export type DropReason =
  'malformed' | 'oversized' | 'unknown-version' | 'unknown-message' | 'misaddressed' | 'overloaded';

/** The most that a frame takes besides its name and its messages. */
export const FRAME_OVERHEAD_BYTES = 80;

const kind = oneOf(...NODE_KINDS);
const frameType = oneOf<Frame['type']>('hello', 'challenge', 'data', 'goodbye');
const messages = list(bytes);

// Written out field by field, and not as a `record`, because every miss takes two frames.
const prefixed: Field<Frame> = {
  write(writer, frame) {
    writer.byte(MAGIC);
    writer.byte(VERSION);
    for (let i = 2; i < PREFIX_BYTES; i++) writer.byte(0);
    const span = writer.beginSpan();
    writer.text(frame.name);
    kind.write(writer, frame.fromKind);
    kind.write(writer, frame.toKind);
    frameType.write(writer, frame.type);
    writer.uint(frame.from);
    writer.uint(frame.to);
    writer.uint(frame.about);
    writer.uint(frame.received);
    writer.uint(frame.waiting);
    if (writer.present(frame.segment)) writeSegment(writer, frame.segment);
    writer.endSpan(span);
  },
  read(reader) {
    reader.enterSpan();
    return {
      name: reader.commonText(),
      fromKind: kind.read(reader),
      toKind: kind.read(reader),
      type: frameType.read(reader),
      from: reader.uint(),
      to: reader.uint(),
      about: reader.uint(),
      received: reader.uint(),
      waiting: reader.uint(),
      segment: reader.present() ? readSegment(reader) : undefined,
    };
  },
};

function writeSegment(writer: Writer, segment: Segment): void {
  const span = writer.beginSpan();
  writer.uint(segment.sequence);
  if (writer.present(segment.fragment)) writer.bytes(segment.fragment);
  writer.bool(segment.last);
  messages.write(writer, segment.messages);
  writer.endSpan(span);
}

function readSegment(reader: Reader): Segment {
  reader.enterSpan();
  return {
    sequence: reader.uint(),
    fragment: reader.present() ? reader.bytes() : undefined,
    last: reader.bool(),
    messages: messages.read(reader),
  };
}

/** With `slab`, the frame shares its buffer with others. */
export function encodeFrame(frame: Frame, slab?: Slab): Uint8Array {
  return seal(slab ? slab.encode(prefixed, frame, Infinity) : encode(prefixed, frame));
}

/** Writes the checksum into a frame. */
export function seal(frame: Uint8Array): Uint8Array {
  const sum = checksum(frame);
  for (let i = 0; i < 4; i++) frame[2 + i] = sum >>> (8 * i);
  return frame;
}

/** Never throws, whatever the input. */
export function decodeFrame(input: Uint8Array): Frame | DropReason {
  if (!ArrayBuffer.isView(input) || input[0] !== MAGIC || input.length <= PREFIX_BYTES) return 'malformed';
  if (input.length > MAX_RECEIVED_FRAME_BYTES) return 'oversized';
  if (input[1] !== VERSION) return 'unknown-version';
  const sum = checksum(input);
  for (let i = 0; i < 4; i++) if (input[2 + i] !== ((sum >>> (8 * i)) & 0xff)) return 'malformed';
  try {
    return prefixed.read(new Reader(input, PREFIX_BYTES));
  } catch {
    return 'malformed';
  }
}

/** Catches accidents only; authentication is the transport's job. Each round is invertible, so no one word can hide. */
function checksum(frame: Uint8Array): number {
  const view = new DataView(frame.buffer, frame.byteOffset, frame.length);
  let sum = frame.length;
  let at = PREFIX_BYTES;
  for (const end = frame.length - 3; at < end; at += 4) sum = round(sum ^ view.getInt32(at, true));
  for (; at < frame.length; at++) sum = round(sum ^ view.getUint8(at));
  return sum;
}

function round(value: number): number {
  return Math.imul((value << 13) | (value >>> 19), 0x9e3779b1);
}
