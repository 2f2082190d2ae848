const MIB = 1024 * 1024;

export const MAX_KEY_LENGTH = 4096;
export const MAX_VALUE_BYTES = 16 * MIB;
export const MAX_TAG_LENGTH = 256;
export const MAX_TAGS = 64;
/** An entry also gathers the tags of its value, of other callers and of the entry that it replaces. With more it is not kept. */
export const MAX_GATHERED_TAGS = 256;
/** Purged tags that are remembered for the loads in flight. After more, those loads keep no result with a late tag. */
export const MAX_RECENT_PURGES = 10_000;
export const MAX_MEMBERS = 256;
/** Holds when neither `maxEntries` nor `maxBytes` is given. */
export const DEFAULT_MAX_BYTES = 64 * MIB;
/** Holds however small the entries are: a `Map` that keys keep passing through fails a little above it. */
export const MAX_ENTRIES = 8_000_000;
/** What an entry is charged against `maxBytes`, on top of its key, tags and encoded value. */
export const ENTRY_OVERHEAD_BYTES = 64;
/** Invalidations that wait for an unreachable owner. One more turns them all into a `clear`. */
export const MAX_OWED_INVALIDATIONS = 10_000;
/** Writes reject with OVERLOADED while values of this size wait for their tokens. */
export const MAX_PENDING_WRITE_BYTES = 128 * MIB;
export const MAX_WATCHED_KEYS = 10_000;
export const MAX_UNWRITTEN_KEYS = 10_000;
/** The most keys in one call of `getMany`, `setMany` or `deleteMany`. */
export const MAX_BATCH_KEYS = 10_000;
/** Writes go ahead of reads, so that they invalidate loads instead of waiting for them; but only this many in a row. */
export const MAX_OVERTAKES = 2;
/** While a node waits on more requests than this, a write may take as long as its owner keeps answering. */
export const MAX_TIMED_BACKLOG = 1000;
/** After a refresh has failed, a node serves the entry for this long before it tries another. */
export const REFRESH_RETRY_MS = 1000;
/** Work on many entries, such as a purge, is done this many at a time, so that it never holds the event loop for long. */
export const SLICE_ENTRIES = 2048;
/** The pause between two slices, in which the process does its other work. */
export const SLICE_PAUSE_MS = 1;
/** The most keys in one message. */
export const PAGE_KEYS = 512;
/** The most keys, and tags or namespaces, that a change feed may have being invalidated. More are replaced by a `clear`. */
export const MAX_FEED_KEYS = 10_000;
export const MAX_FEED_TAGS = 1000;
