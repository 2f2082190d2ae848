const MIB = 1024 * 1024;

/** A request that has been passed on this often is taken to be in a routing loop. */
export const MAX_HOPS = 32;
export const MAX_KEY_LENGTH = 4096;
/** The largest request or reply, encoded. */
export const MAX_BODY_BYTES = 16 * MIB;
/** A reply that depends on more keys than this is not kept. */
export const MAX_DEPENDENCIES = 256;
/** Requests that wait at one node, its own and its neighbours'. */
export const MAX_WAITING = 100_000;
export const MAX_WAITING_BYTES = 256 * MIB;
/** Limits both the updates that a server has yet to finish and, separately, those whose outcome is unknown. */
export const MAX_OPEN_UPDATES = 10_000;
/** Servers for which one node caches at a time. Requests for others are only relayed. */
export const MAX_ROUTES = 4096;
export const KEYS_PER_INVALIDATION = 256;
export const DEFAULT_MAX_ENTRIES = 10_000;
export const DEFAULT_MAX_BYTES = 64 * MIB;
