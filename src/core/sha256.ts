/** A running SHA-256. Import `sha256` from '#sha256', which picks the platform's fastest synchronous one. */
export interface Hasher {
  update(bytes: Uint8Array): Hasher;
  digest(): Uint8Array;
}
