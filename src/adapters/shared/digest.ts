import { createHash } from 'node:crypto';

/** Stands for any text in the name of a file or an object, in 16 characters that differ even where case is ignored. */
export function digestOf(text: string): string {
  return createHash('sha256').update(text, 'utf16le').digest('hex').slice(0, 16);
}
