// The versions that an origin gives where its server's validator, such as an ETag or a time, is missing or will not do.

/**
 * Starts a version that does not identify content. It stands for whatever the file holds when it is read, so a copy can
 * only be kept for a lifetime and then fetched again.
 */
export const UNVALIDATED = '~unvalidated';

/** Starts the version of such a file once it has been read in full. The rest is the SHA-256 of its content. */
export const CONTENT_HASH = '~sha256 ';

/**
 * Ends the version of a file whose content coding is undone. An earlier release kept the coded bytes under the bare
 * version, and its copies must not be taken for the file.
 */
export const DECODED = ' decoded';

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
