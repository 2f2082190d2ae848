import type { LinkOutput } from '../../../core/outputs.js';
import type { SessionMessage } from '../../messages.js';

/** Everything that `SessionServer.step` gives. It sends `roster` and `full` messages, and asks for no I/O. */
export type SessionServerOutput = LinkOutput<SessionMessage>;
