import { sha256 } from '#sha256';
import { toHex } from '../../core/bytes.js';

export const DIGEST_BYTES = 32;

export function digestOf(bytes: Uint8Array): Uint8Array {
  return sha256().update(bytes).digest();
}

export function digestAt(digests: Uint8Array, piece: number): Uint8Array {
  return digests.subarray(piece * DIGEST_BYTES, (piece + 1) * DIGEST_BYTES);
}

/** The SHA-256 of a file's piece digests, which stands for the whole file in announcements. */
export function checksumOf(digests: Uint8Array): string {
  return toHex(digestOf(digests));
}
