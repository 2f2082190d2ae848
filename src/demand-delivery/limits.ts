// The bounds of docs/protocols/demand-delivery.md.

/** Files are stored and verified in pieces of this size. Every edge of a network must use the same. */
export const PIECE_BYTES = 2 * 1024 * 1024;
/** The finished pieces of a fetch that stay in memory. If the fetch is not stored, a reader may lag by this much. */
export const WINDOW_PIECES = 2;
/** A read that starts no further than this ahead of a whole file's fetch waits for it, in place of fetching its range. */
export const LOOKAHEAD_PIECES = 4;

/** Counted for each mount, so that an origin that hangs holds up no other. Further fetches wait for a slot. */
export const FETCHES_AT_ONCE = 32;
export const MAX_FETCHES = 10_000;
/** Beyond this many fetches that wait for slow readers, the one that has waited longest is abandoned. */
export const MAX_PAUSED = 128;
/** A fetch that has waited this many times `timeoutMs` for its readers is abandoned. */
export const IDLE_TIMEOUTS = 4;
/** How often a fetch asks an origin that breaks off for the rest. Each try must bring some bytes. */
export const MAX_ORIGIN_RESUMES = 8;

export const MAX_FILES = 500_000;
/** Further announcements are ignored. Their files are still found through their claims, or at the origin. */
export const MAX_HINTS = 1_000_000;
/** How much is announced to a new neighbour, in characters. Much more would overflow the session's queue and reset it. */
export const MAX_ANNOUNCED_LENGTH = 32 * 1024 * 1024;

export const PREFETCHES_AT_ONCE = 2;
/** Files beyond this are left to be fetched on demand. */
export const MAX_WAITING_PREFETCHES = 100_000;

export const LISTINGS_AT_ONCE = 8;
/** The depth and the number of entries at which a walk stops, as it must if the origin's links lead in a circle. */
export const MAX_DEPTH = 64;
export const MAX_ENTRIES = 20_000_000;
/** What a directory server keeps of past updates. An edge that is further behind gets the whole tree. */
export const MAX_LOG_BYTES = 8 * 1024 * 1024;
export const MAX_LOG_UPDATES = 1024;

/** How often edges are shown what a first walk has found. A directory server gives out its tree after this long. */
export const PROGRESS_EVERY_MS = 1000;
/** The least pause before a walk that comes ahead of its poll. It doubles while such walks follow each other. */
export const EARLY_WALK_GAP_MS = 1000;
/** The pause is also at least this many times as long as the last walk took. */
export const WALK_PAUSE_FACTOR = 10;
/** The folders of one mount that a directory server rechecks at once. Further requests are answered from its tree. */
export const MAX_RECHECKED_FOLDERS = 32;
/** How often misses on one edge have one folder listed again, and any folder of one mount. */
export const FOLDER_RECHECKS = { burst: 3, everyMs: 2000 };
export const MOUNT_RECHECKS = { burst: 16, everyMs: 250 };
/** How often signs of a change in one mount make an edge tell the other edges, and ask for a walk. */
export const CHANGE_NOTICES = { burst: 16, everyMs: 1000 };

/** An edge's questions about single paths, for each mount. */
export const LOOK_UPS_AT_ONCE = 16;
export const MAX_LOOK_UPS = 10_000;
/** The answers that an edge remembers. One that is forgotten costs another question. */
export const MAX_ANSWERS = 100_000;
