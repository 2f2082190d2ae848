const MIB = 1024 * 1024;

/** The default `maxBytes` of a cache in memory, and of one that is given a store. */
export const DEFAULT_MEMORY_BYTES = 256 * MIB;
export const DEFAULT_STORE_BYTES = 10 * 1024 * MIB;
/** The largest file that `readFile` and `writeFile` take, since they hold it in memory. */
export const MAX_WHOLE_FILE_BYTES = 1024 * MIB;
/** The most names that a cache keeps in records and listings. Beyond it, the oldest are forgotten. */
export const MAX_KNOWN_NAMES = 1_000_000;
export const MAX_CHANGES = 100_000;
export const MAX_HOARDS = 10_000;
/** The most members that a session server admits. Each keeps in touch with all the others. */
export const MAX_MEMBERS = 256;
/** The largest listing that a member accepts from another. */
export const MAX_LISTING_BYTES = 64 * MIB;
export const MAX_BUNDLE_ENTRIES = 250_000;
export const MAX_MANIFEST_BYTES = 128 * MIB;
export const MAX_OPEN_EXPORTS = 64;
/** How many files bulk work keeps under way. A store can make overlapping writes durable with one sync to disk. */
export const FILES_AT_ONCE = 32;
/** How much content reintegration holds in memory for the changes under way. A larger file is sent alone. */
export const MAX_SENDING_BYTES = 64 * MIB;
/** An upload shows no progress, so it is given the time that it would take at this rate: about 128 kbit/s. */
export const SLOWEST_BYTES_PER_MS = 16;
