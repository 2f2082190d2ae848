const KIB = 1024;
const MIB = 1024 * KIB;

/** The frame size used where a transport states none, and the most that the link puts in one frame. */
export const FRAME_BYTES = 64 * KIB;
/** The smallest `maxFrameBytes` that a transport may state. */
export const MIN_FRAME_BYTES = 512;
/** A larger frame is dropped unread. */
export const MAX_RECEIVED_FRAME_BYTES = MIB;
export const MAX_MESSAGE_BYTES = 32 * MIB;
/** When more than this waits to be sent to one peer, its session is reset. */
export const MAX_BACKLOG_BYTES = 128 * MIB;
/** What a queued message is charged on top of its bytes, so that small ones are bounded too. */
export const MESSAGE_OVERHEAD_BYTES = 128;
/** The bounds of the window: how much may be sent and not yet acknowledged. */
export const MIN_WINDOW_BYTES = 32 * KIB;
export const MAX_WINDOW_BYTES = 4 * MIB;
export const MAX_WINDOW_SEGMENTS = 1024;
/** Frames from further peers are dropped until one of these goes quiet. */
export const MAX_PEERS = 4096;
/** A session ends when the peer has acknowledged nothing for this many leases. */
export const SILENT_LEASES = 3;
