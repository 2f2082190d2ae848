import { checkOptions } from '../../core/arguments.js';
import { show } from '../../core/errors.js';
import { checkOrigin } from '../../core/origins.js';
import type { Origin } from '../../core/storage.js';
import type { EdgeOptions, Mounts } from '../api.js';
import type { MountOptions } from '../machine/mount-rules.js';
import { checkMountPaths } from '../machine/mounts.js';

export interface Mount {
  readonly path: string;
  readonly origin: Origin;
}

/** Sorted by path. */
export function checkMounts(mounts: Mounts): Mount[] {
  return checkMountPaths(mounts).map((path) => ({ path, origin: checkOrigin(`mounts[${show(path)}]`, mounts[path]) }));
}

/** The ids of origins, by the paths at which they are mounted. */
export function mountIds(mounts: readonly Mount[]): Record<string, string> {
  return Object.fromEntries(mounts.map(({ path, origin }) => [path, origin.id]));
}

/** The options of each mount, with `listings: false` added where its origin says so. */
export function withListings(
  mounts: readonly Mount[],
  given: EdgeOptions['mountOptions'] = {},
): Record<string, MountOptions> {
  checkOptions(
    'mountOptions',
    given,
    mounts.map(({ path }) => path),
  );
  const unlisted = mounts.filter(({ origin }) => origin.listings === false);
  return { ...given, ...Object.fromEntries(unlisted.map(({ path }) => [path, { ...given[path], listings: false }])) };
}
