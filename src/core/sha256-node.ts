import { createHash } from 'node:crypto';
import type { Hasher } from './sha256.js';

export function sha256(): Hasher {
  return createHash('sha256');
}
