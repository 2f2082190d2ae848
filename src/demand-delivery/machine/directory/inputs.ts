import type { CancelInput, LinkInput } from '../../../core/inputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { MirrorMessage } from '../../messages.js';
import type { TreeSnapshot } from '../tree/updates.js';

/** What a `DirectoryServer` machine takes. */
export type DirectoryInput =
  | LinkInput<MirrorMessage>
  | CancelInput
  /** Comes first, with the stored tree if there is one. */
  | { readonly type: 'start'; readonly stored?: TreeSnapshot }
  /** Answers `list`. `failed` means that the origin gave no answer. */
  | {
      readonly type: 'listed';
      readonly path: string;
      readonly listing: readonly FileInfo[] | 'not-found' | 'forbidden' | 'failed';
      /** Why there is no listing, for the mount's health. */
      readonly reason?: string;
    };

export type DirectoryCommand = Exclude<DirectoryInput, LinkInput<MirrorMessage> | CancelInput>;
