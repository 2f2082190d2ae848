import { checkOptions, checkText, invalid } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { checkPath, isWithin, MAX_PATH_LENGTH } from '../../core/paths.js';
import { type MountOptions, MountRules } from './mount-rules.js';

/** A mount as a machine knows it: where it is in the tree, the id of its origin, and how it is mirrored. */
export interface MountId {
  readonly path: string;
  readonly origin: string;
  readonly rules: MountRules;
}

/** The keys of a `mounts` option, sorted. */
export function checkMountPaths(mounts: unknown): string[] {
  if (typeof mounts !== 'object' || mounts === null || Array.isArray(mounts) || Object.keys(mounts).length === 0) {
    throw invalid('mounts', 'an object with at least one origin, such as { "/pub": origin }', mounts);
  }
  const paths: string[] = [];
  for (const path of Object.keys(mounts).sort()) {
    checkPath(path, 'the path of a mount');
    const outer = paths.find((other) => isWithin(path, other));
    if (outer !== undefined) {
      throw new CoveyError(
        'INVALID_ARGUMENT',
        `the mount ${show(path)} lies inside the mount ${show(outer)}. Mount them side by side.`,
      );
    }
    paths.push(path);
  }
  return paths;
}

export function checkMountIds(
  mounts: Readonly<Record<string, string>>,
  options: Readonly<Record<string, MountOptions>> = {},
): MountId[] {
  checkOptions('mountOptions', options, checkMountPaths(mounts));
  return Object.entries(mounts).map(([path, id]) => ({
    path,
    origin: checkText(`mounts[${show(path)}]`, id, MAX_PATH_LENGTH),
    rules: new MountRules(path, options[path] ?? {}),
  }));
}

export function mountOf<M extends { readonly path: string }>(mounts: readonly M[], path: string): M | undefined {
  return mounts.find((mount) => isWithin(path, mount.path));
}

/** What the mount's origin calls a path of the tree. */
export function pathAtOrigin(mount: { readonly path: string }, path: string): string {
  return mount.path === '/' ? path : path.slice(mount.path.length) || '/';
}
