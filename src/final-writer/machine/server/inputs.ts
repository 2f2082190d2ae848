import type { NodeId } from '../../../core/adapters.js';
import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { LinkOutput } from '../../../core/outputs.js';
import type { FileFacts, FinalWriterMessage } from '../../messages.js';
import type { FileStamp } from '../../version.js';
import type { Turn } from '../pages.js';
import type { SiteLink } from './tree.js';

/** How closes of one file are put in order: by their stamps, or one at a time under a migrating privilege. */
export type CloseOrdering = 'latest-close' | 'serial';

export interface SiteServerSettings {
  readonly id: NodeId;
  /** A random whole number, drawn anew for each start. */
  readonly run: number;
  readonly links: readonly SiteLink[];
  readonly ordering: CloseOrdering;
  readonly leaseMs: number;
  readonly timeoutMs: number;
  readonly keepRemovedMs: number;
  /** Whether to give `save` outputs, and to wait for a `loaded` input. */
  readonly durable: boolean;
}

export type SiteServerCommand =
  | { readonly type: 'start' }
  /** The reading that holds until the next one. */
  | { readonly type: 'wall-time'; readonly wallTimeMs: number }
  | { readonly type: 'loaded'; readonly files: readonly FileFacts[]; readonly progress: readonly FileStamp[] }
  | { readonly type: 'saved'; readonly ok: boolean }
  /** The server is about to stop, so it sends and saves at once what could otherwise wait. */
  | { readonly type: 'stop' };

export type SiteServerEffect =
  /** To be stored in this order, stopping at the first failure, and answered by `saved`. */
  | {
      readonly type: 'save';
      readonly files: readonly FileFacts[];
      readonly progress: readonly FileStamp[] | undefined;
      readonly forgotten: readonly string[];
    }
  | { readonly type: 'clock-skew'; readonly peer: NodeId; readonly offsetMs: number }
  /** The peer was given other links or another ordering. */
  | { readonly type: 'mismatch'; readonly peer: NodeId };

export type SiteServerInput = LinkInput<FinalWriterMessage> | CancelInput | SiteServerCommand;
export type SiteServerOutput = LinkOutput<FinalWriterMessage> | SiteServerEffect;
export type ServerStep = Turn<SiteServerEffect>;
