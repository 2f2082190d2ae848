import { answerOf } from '../../../core/origins.js';
import type { DirectoryInput, DirectoryOutput, TreeSnapshot } from '../../../demand-delivery/index.js';
import type { Listing } from '../../../demand-delivery/machine/directory/walk.js';
import { pathAtOrigin } from '../../../demand-delivery/machine/mounts.js';
import type { TaskHost, TaskRunner } from '../task-runner.js';
import { afterSaving } from './stored-tree.js';

/** Lists the workbench's origin, which shows at every mount, and keeps the tree across restarts. */
export function directoryRunner(host: TaskHost<DirectoryInput>): TaskRunner<DirectoryOutput> {
  let stored: TreeSnapshot | undefined;

  function list(mount: string, path: string): Listing {
    try {
      return host.origin.list(pathAtOrigin({ path: mount }, path));
    } catch (error) {
      return answerOf(error) === 'NOT_FOUND' ? 'not-found' : 'failed';
    }
  }

  return {
    start: () => host.input({ type: 'start', stored }),
    isTask: (output) => output.type === 'list' || output.type === 'save-tree',
    perform(task) {
      if (task.type === 'save-tree') stored = afterSaving(stored, task);
      if (task.type === 'list') host.input({ type: 'listed', path: task.path, listing: list(task.mount, task.path) });
    },
  };
}
