import { checkNumber, checkOptions, checkText } from '../../../core/arguments.js';
import type { MountOptions } from '../mount-rules.js';
import { checkMountIds, type MountId } from '../mounts.js';

const DEFAULT_POLL_MS = 60_000;
const MAX_EPOCH_LENGTH = 1024;

/** What a `DirectoryServer` machine is made with. */
export interface DirectoryServerSettings {
  /** The ids of the origins, by the paths at which they are mounted. */
  readonly mounts: Readonly<Record<string, string>>;
  /**
   * Must differ for each start of each directory server. Updates are numbered within an epoch, so with a repeated one
   * an edge could take another tree for the one that it has.
   */
  readonly epoch: string;
  /** The pause between two walks of an origin. Default 60,000. */
  readonly pollMs: number;
  /** By the paths of the mounts. */
  readonly mountOptions?: Readonly<Record<string, MountOptions>>;
}

/** The settings as they are given: those with a default may be left out. */
export type GivenDirectorySettings = Pick<DirectoryServerSettings, 'mounts' | 'epoch'> &
  Partial<DirectoryServerSettings>;

export interface CheckedDirectorySettings {
  readonly mounts: readonly MountId[];
  readonly epoch: string;
  readonly pollMs: number;
}

export function checkDirectorySettings(settings: GivenDirectorySettings): CheckedDirectorySettings {
  checkOptions('DirectoryServer', settings, ['mounts', 'epoch', 'pollMs', 'mountOptions']);
  return {
    mounts: checkMountIds(settings.mounts, settings.mountOptions),
    epoch: checkText('epoch', settings.epoch, MAX_EPOCH_LENGTH),
    pollMs: checkNumber('pollMs', settings.pollMs ?? DEFAULT_POLL_MS, 1, Number.POSITIVE_INFINITY),
  };
}
