import { Tree } from '../../../demand-delivery/machine/tree/tree.js';
import { applyChanges, type TreeSnapshot, type TreeUpdate } from '../../../demand-delivery/machine/tree/updates.js';

/** The stored tree after a `save-tree`. */
export function afterSaving(
  stored: TreeSnapshot | undefined,
  { update, snapshot }: { update?: TreeUpdate; snapshot?: TreeSnapshot },
): TreeSnapshot | undefined {
  if (!update) return snapshot;
  const tree = new Tree(stored?.pages);
  applyChanges(tree, update.pages);
  return { position: update.to, pages: tree.snapshot() };
}
