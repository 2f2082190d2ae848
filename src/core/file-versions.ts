// The two kinds of version that an origin gives to a file whose server has no validator, such as an ETag or a time.

/**
 * Starts a version that does not identify content. It stands for whatever the file holds when it is read, so a copy can
 * only be kept for a lifetime and then fetched again.
 */
export const UNVALIDATED = '~unvalidated';

/** Starts the version of such a file once it has been read in full. The rest is the SHA-256 of its content. */
export const CONTENT_HASH = '~sha256 ';

export function isUnvalidated(version: string): boolean {
  return version.startsWith(UNVALIDATED);
}

export function isContentHash(version: string): boolean {
  return version.startsWith(CONTENT_HASH);
}

/** Whether the origin could confirm the version without sending the file. */
export function isValidated(version: string): boolean {
  return !isUnvalidated(version) && !isContentHash(version);
}
