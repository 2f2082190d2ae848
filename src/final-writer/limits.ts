const MIB = 1024 * 1024;

/** A file is whole in memory while it is open. */
export const MAX_FILE_BYTES = 512 * MIB;
/** The largest file that is fetched or pushed to another site before anybody there opens it. */
export const MAX_REFETCH_BYTES = 64 * 1024;
/** When this many clients of a site hold a file, the site asks its neighbours to push it the next version. */
export const POPULAR_HOLDERS = 4;
export const DEFAULT_CACHE_BYTES = 256 * MIB;
export const MAX_SITES = 64;
export const MAX_COPIES = 8;
/** Creating a file is refused once a server's catalog is this large, so that all of it fits in the link's backlog. */
export const MAX_CATALOG_BYTES = 64 * MIB;
/** The bytes that a catalog entry counts for toward `MAX_CATALOG_BYTES`, besides those of its path. */
export const ENTRY_BYTES = 256;
/** The most files that one message describes. */
export const PAGE_FILES = 256;
/**
 * How many server incarnations a version lists among its ancestors. Dropping one can only cause a needless
 * `superseded`.
 */
export const MAX_ANCESTORS = 64;
/** How many server incarnations a catalog's version vector keeps. */
export const MAX_INCARNATIONS = 1024;
/** For how many files without a copy a client remembers the newest version that it has heard of. */
export const MAX_REMEMBERED_FILES = 100_000;
/** How many files a client fetches, evicts or hands off at a time. */
export const MAX_FILES_IN_MOTION = 64;
/** How many store operations a node runs at a time. */
export const STORE_CONCURRENCY = 32;
/** A neighbour's wall clock is reported when it is further off than this. */
export const MAX_CLOCK_OFFSET_MS = 60_000;
/** How many gaps a version lists. Merging two can only cause a needless conflict. */
export const MAX_GAPS = 32;
/** How many resolved conflicts the catalog remembers for each file. */
export const MAX_RESOLUTIONS = 128;
/** How many removals a node remembers after their tombstones have left the catalog. */
export const MAX_OLD_REMOVALS = 10_000;
/** The largest content that gets a digest. Hashing more at once would hold up the event loop. */
export const MAX_DIGESTED_BYTES = 16 * MIB;
/** How many files a client receives at a time for its opens. */
export const MAX_ARRIVALS = 4 * MAX_FILES_IN_MOTION;
/** How much content a `rename` has in memory at a time, unless one file is larger. */
export const MAX_MOVING_BYTES = 64 * MIB;
/** How many versions a server remembers as having a keeper at another site. */
export const MAX_NOTED_VERSIONS = 10_000;

/** How many clients a node remembers as absent, or as unwilling to take copies. */
export const MAX_NOTED_CLIENTS = 1024;
/** How many of its earlier ids a client keeps in its store while it cannot tell its server of them. */
export const MAX_FORMER_IDS = 8;

/** What is added to a time limit for reading or writing so many bytes: a store may be as slow as 1 MB/s. */
export function storeTimeMs(bytes: number | undefined): number {
  return (bytes ?? 0) / 1000;
}
