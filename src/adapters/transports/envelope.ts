import type { NodeId } from '../../core/adapters.js';
import { MAX_ID_LENGTH } from '../../core/settings.js';
import { isId } from './names.js';

// A broker does not say who published a message, so the frame travels with an id:
// a version byte, the id's length in two big-endian bytes, the id in UTF-8, then the frame.
const VERSION = 1;
const HEADER_BYTES = 3;

/** The most that an envelope adds to a frame. */
export const MAX_ENVELOPE_BYTES = HEADER_BYTES + 3 * MAX_ID_LENGTH;

const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function wrap(id: NodeId, frame: Uint8Array): Uint8Array<ArrayBuffer> {
  const name = encoder.encode(id);
  const bytes = new Uint8Array(HEADER_BYTES + name.length + frame.length);
  bytes.set([VERSION, name.length >> 8, name.length & 0xff]);
  bytes.set(name, HEADER_BYTES);
  bytes.set(frame, HEADER_BYTES + name.length);
  return bytes;
}

/** Undefined for anything that `wrap` did not make. The frame is a view of `bytes`. */
export function unwrap(bytes: Uint8Array): { id: NodeId; frame: Uint8Array } | undefined {
  const start = HEADER_BYTES + (((bytes[1] ?? 0) << 8) | (bytes[2] ?? 0));
  if (bytes[0] !== VERSION || start > bytes.length) return undefined;
  try {
    const id = decoder.decode(bytes.subarray(HEADER_BYTES, start));
    if (!isId(id)) return undefined;
    return { id, frame: new Uint8Array(bytes.buffer, bytes.byteOffset + start, bytes.length - start) };
  } catch {
    return undefined;
  }
}
