import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { SessionMessage } from '../../messages.js';

/** Everything that `SessionServer.step` takes. It acts on `join` messages and on `peer-reset`, and has no calls. */
export type SessionServerInput = LinkInput<SessionMessage> | CancelInput;
