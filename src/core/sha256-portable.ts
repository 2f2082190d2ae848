import { sha256 as noble } from '@noble/hashes/sha2.js';
import type { Hasher } from './sha256.js';

export function sha256(): Hasher {
  return noble.create();
}
