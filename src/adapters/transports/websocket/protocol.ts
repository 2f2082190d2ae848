// client → relay   text { covey: newest version it speaks, id, token }
// relay → client   text { covey: version chosen }, then again as each heartbeat; or a close code
// either way       binary envelopes, naming the addressee on the way in and the sender on the way out
import { MAX_FRAME_BYTES } from '../base.js';
import { MAX_ENVELOPE_BYTES } from '../envelope.js';

export const VERSION = 1;
export const WELCOME = JSON.stringify({ covey: VERSION });

export const MAX_MESSAGE_BYTES = MAX_FRAME_BYTES + MAX_ENVELOPE_BYTES;
export const OPEN = 1;

export const HEARTBEAT_MS = 5000;
/** This counts heartbeats, not elapsed time, so that a pause of this process is not blamed on the other side. */
export const MAX_MISSED_HEARTBEATS = 2;

/** Close codes, from the range that is left to applications. */
export const CloseCode = { malformed: 4400, forbidden: 4403, replaced: 4409, unavailable: 4503 } as const;

/** `host` is a `URL.hostname`, so an IPv6 address is in brackets. */
export function isLoopbackName(host: string): boolean {
  return /^(localhost|127(\.\d{1,3}){3}|\[::1\])$/.test(host);
}
