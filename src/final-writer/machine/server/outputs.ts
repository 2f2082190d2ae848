import type { NodeId } from '../../../core/adapters.js';
import type { LinkOutput } from '../../../core/outputs.js';
import type { FileFacts, FinalWriterMessage } from '../../messages.js';
import type { FileStamp } from '../../version.js';

/** The outputs that are not for the link. */
export type SiteServerEffect =
  /** Stores `files`, then `progress`, then deletes `forgotten`, stopping at the first failure. Answered by `saved`. */
  | {
      readonly type: 'save';
      readonly files: readonly FileFacts[];
      /** The version vector, if it has changed. */
      readonly progress: readonly FileStamp[] | undefined;
      /** The collected tombstones that the server remembers, if they have changed. Storing them is optional. */
      readonly removals?: readonly FileFacts[] | undefined;
      /** The paths that have left the catalog. */
      readonly forgotten: readonly string[];
    }
  /** A neighbour's wall clock is over a minute ahead of this server's, or behind it if `offsetMs` is negative. */
  | { readonly type: 'clock-skew'; readonly peer: NodeId; readonly offsetMs: number }
  /** The peer was given other links or another ordering, and is ignored. */
  | { readonly type: 'mismatch'; readonly peer: NodeId };

export type SiteServerOutput = LinkOutput<FinalWriterMessage> | SiteServerEffect;
