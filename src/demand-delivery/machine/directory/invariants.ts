import type { InvariantCheck } from '../../../core/assert.js';
import type { DeadlineQueue } from '../../../core/deadline-queue.js';
import type { MountId } from '../mounts.js';
import type { Tree } from '../tree/tree.js';
import type { Walk } from './walk.js';

interface Polling {
  readonly mounts: readonly MountId[];
  readonly tree: Tree;
  readonly walks: ReadonlyMap<string, Walk>;
  readonly nextPolls: DeadlineQueue<string>;
  readonly unwalked: ReadonlySet<string>;
}

/** The rules of a directory server that has started. Those of its update log are in `Followers`. */
export function checkPolling(check: InvariantCheck, { mounts, tree, walks, nextPolls, unwalked }: Polling): void {
  for (const { path } of mounts) {
    const walk = walks.get(path);
    check.that((walk !== undefined) !== nextPolls.has(path), 'a mount is being walked or has a poll due', path);
    check.that(!walk?.done, 'a walk that is over has been applied', path);
    check.that(!unwalked.has(path) || tree.get(path) === undefined, 'the tree shows no half of a first walk', path);
  }
}
