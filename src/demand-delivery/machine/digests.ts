import { sha256 } from '#sha256';
import { toHex } from '../../core/bytes.js';

export const DIGEST_BYTES = 32;
/** Files are stored and verified in pieces of this size. Every edge of a fleet must use the same. */
export const PIECE_BYTES = 2 * 1024 * 1024;

export function digestOf(bytes: Uint8Array): Uint8Array {
  return sha256().update(bytes).digest();
}

export function digestAt(digests: Uint8Array, piece: number): Uint8Array {
  return digests.subarray(piece * DIGEST_BYTES, (piece + 1) * DIGEST_BYTES);
}

/** Stands for a whole file in announcements. */
export function checksumOf(digests: Uint8Array): string {
  return toHex(digestOf(digests));
}
