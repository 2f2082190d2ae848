import type { LinkOutput } from '../../../core/outputs.js';
import type { Step } from '../../../core/step.js';
import type { MirrorMessage } from '../../messages.js';
import type { TreeSnapshot, TreeUpdate } from '../tree/updates.js';

/** What a `DirectoryServer` machine gives. */
export type DirectoryOutput =
  | LinkOutput<MirrorMessage>
  /** List this directory at the origin of `mount`, and answer with `listed`. `quiet`: a denial is expected. */
  | { readonly type: 'list'; readonly path: string; readonly mount: string; readonly quiet?: boolean }
  /** A walk of one origin has ended. */
  | { readonly type: 'polled'; readonly mount: string; readonly changes: number; readonly failedListings: number }
  /** Store the `update`, or without one the whole tree, which is `snapshot`. */
  | { readonly type: 'save-tree'; readonly update?: TreeUpdate; readonly snapshot?: TreeSnapshot };

export type DirectoryEffect = Exclude<DirectoryOutput, LinkOutput<MirrorMessage>>;
export type DirectoryStep = Step<MirrorMessage, DirectoryEffect>;
