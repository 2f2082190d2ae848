import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { FileFacts, FinalWriterMessage } from '../../messages.js';
import type { FileStamp } from '../../version.js';

/** The inputs that do not come from the link. None of them is a call. */
export type SiteServerCommand =
  /**
   * The first input. `wallTime` is the milliseconds since 1970 at this step, and from then on advances with `now`.
   * `run` counts only where the settings have none.
   */
  | { readonly type: 'start'; readonly wallTime?: number; readonly run?: number }
  /** A reading of the wall clock, which holds until the next one. It replaces the `wallTime` of `start`. */
  | { readonly type: 'wall-time'; readonly wallTimeMs: number }
  /**
   * What the `save` outputs of earlier starts have stored. A durable server answers no client before this. If any of
   * `files` may have been lost, `progress` must be empty: it would make the server take that file for a removed one.
   */
  | {
      readonly type: 'loaded';
      readonly files: readonly FileFacts[];
      readonly progress: readonly FileStamp[];
      readonly removals?: readonly FileFacts[] | undefined;
    }
  /** Answers `save`. */
  | { readonly type: 'saved'; readonly ok: boolean }
  /** The server is about to stop, so it sends and saves at once what could otherwise wait. */
  | { readonly type: 'stop' };

export type SiteServerInput = LinkInput<FinalWriterMessage> | CancelInput | SiteServerCommand;
