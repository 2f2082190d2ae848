import type { InvariantCheck } from '../../../core/assert.js';
import type { Tree } from '../tree/tree.js';
import type { Poller } from './poller.js';

/** The rules of a directory server that has started. Those of its update log are in `Followers`. */
export function checkPolling(check: InvariantCheck, pollers: readonly Poller[], tree: Tree, isReady: boolean): void {
  for (const poller of pollers) {
    const { path } = poller.mount;
    poller.checkInvariants(check);
    check.that(!isReady || tree.get(path) !== undefined, 'a tree that is given out has every mount', path);
  }
}
