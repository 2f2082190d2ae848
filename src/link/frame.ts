import {
  bool,
  bytes,
  encode,
  type Field,
  list,
  oneOf,
  optional,
  record,
  text,
  uint,
  type ValueOf,
} from '../core/encoding/fields.js';
import { Reader } from '../core/encoding/reader.js';
import { NODE_KINDS } from '../core/peer.js';
import { MAX_RECEIVED_FRAME_BYTES } from './limits.js';

const MAGIC = 0xc0;
const VERSION = 1;
/** The magic byte, the version, and a checksum of the rest. */
const PREFIX_BYTES = 6;

const segment = record({
  sequence: uint,
  /** Part of a message too long for one frame. It comes before `messages`, and `last` says that it completes one. */
  fragment: optional(bytes),
  last: bool,
  messages: list(bytes),
});

const body = record({
  name: text,
  fromKind: oneOf(...NODE_KINDS),
  toKind: oneOf(...NODE_KINDS),
  type: oneOf('hello', 'challenge', 'data', 'goodbye'),
  /** The sender's nonce, and the receiver's as the sender knows it. The two name a session. */
  from: uint,
  to: uint,
  /** In a `hello`: the sender's nonce in the session that it doubts. In `data`: its incarnation, until that is known. */
  about: uint,
  /** How many segments have arrived in order, and how many more wait behind a gap. */
  received: uint,
  waiting: uint,
  segment: optional(segment),
});

export type Segment = ValueOf<typeof segment>;
export type Frame = ValueOf<typeof body>;
/** Why a frame or message was thrown away. */
export type DropReason =
  'malformed' | 'oversized' | 'unknown-version' | 'unknown-message' | 'misaddressed' | 'overloaded';

/** The most that a frame takes besides its name and its messages. */
export const FRAME_OVERHEAD_BYTES = 80;

const prefixed: Field<Frame> = {
  write(writer, frame) {
    writer.byte(MAGIC);
    writer.byte(VERSION);
    for (let i = 2; i < PREFIX_BYTES; i++) writer.byte(0);
    body.write(writer, frame);
  },
  read: (reader) => body.read(reader),
};

export function encodeFrame(frame: Frame): Uint8Array {
  return seal(encode(prefixed, frame));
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
  if (word(input, 2) !== checksum(input)) return 'malformed';
  try {
    return prefixed.read(new Reader(input, PREFIX_BYTES));
  } catch {
    return 'malformed';
  }
}

/** Catches accidents only; authentication is the transport's job. Each round is invertible, so no one word can hide. */
function checksum(frame: Uint8Array): number {
  let sum = frame.length;
  let at = PREFIX_BYTES;
  const round = (value: number): number => Math.imul(((sum ^ value) << 13) | ((sum ^ value) >>> 19), 0x9e3779b1);
  for (const end = frame.length - 3; at < end; at += 4) sum = round(word(frame, at));
  for (; at < frame.length; at++) sum = round(frame[at] ?? 0);
  return sum;
}

function word(frame: Uint8Array, at: number): number {
  return (frame[at] ?? 0) | ((frame[at + 1] ?? 0) << 8) | ((frame[at + 2] ?? 0) << 16) | ((frame[at + 3] ?? 0) << 24);
}
