// Bytes that are kept for long. A Uint8Array is two objects and a block outside the heap, about 250 bytes besides its content.
// A string with one character for each byte takes 16, and where Node's Buffer exists it is also quicker to make.
import { NodeBuffer } from './object-kinds.js';

export type KeptBytes = string | Uint8Array;

/** A copy that does not keep the buffer of `bytes` alive. */
export function keepBytes(bytes: Uint8Array): KeptBytes {
  return NodeBuffer?.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1') ?? new Uint8Array(bytes);
}

/** The result may share its buffer with others, so it should not be kept for long. */
export function bytesOf(kept: KeptBytes): Uint8Array {
  if (typeof kept !== 'string') return kept;
  const bytes = NodeBuffer?.from(kept, 'latin1') as Uint8Array;
  // Not the Buffer itself: code that meets only one class of arrays is faster.
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
}
