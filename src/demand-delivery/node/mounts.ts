import { invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { checkOrigin } from '../../core/origins.js';
import { checkPath, isWithin } from '../../core/paths.js';
import type { Origin } from '../../core/storage.js';
import type { Mounts } from '../api.js';

export interface Mount {
  readonly path: string;
  readonly origin: Origin;
}

/** Sorted by path. */
export function checkMounts(mounts: Mounts): Mount[] {
  if (typeof mounts !== 'object' || mounts === null || Array.isArray(mounts) || Object.keys(mounts).length === 0) {
    throw invalid('mounts', 'an object with at least one origin, such as { "/pub": origin }', mounts);
  }
  const checked: Mount[] = [];
  for (const path of Object.keys(mounts).sort()) {
    const name = `mounts[${show(checkPath(path, 'the path of a mount'))}]`;
    const origin = checkOrigin(name, mounts[path]);
    const outer = mountOf(checked, path);
    if (outer) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `the mount ${show(path)} lies inside the mount ${show(outer.path)}. Mount them side by side.`,
      );
    }
    checked.push({ path, origin });
  }
  return checked;
}

/** The ids of origins, by the paths at which they are mounted. */
export function mountIds(mounts: readonly Mount[]): Record<string, string> {
  return Object.fromEntries(mounts.map(({ path, origin }) => [path, origin.id]));
}

export function mountOf<M extends { readonly path: string }>(mounts: readonly M[], path: string): M | undefined {
  return mounts.find((mount) => isWithin(path, mount.path));
}

/** What the mount's origin calls a path of the tree. */
export function pathAtOrigin(mount: Mount, path: string): string {
  return mount.path === '/' ? path : path.slice(mount.path.length) || '/';
}
