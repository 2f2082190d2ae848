import type { ActiveNodeInput, ActiveNodeOutput, ServeOutput } from '../../active-node-cache/index.js';
import { CoveyError } from '../../core/errors.js';
import type { TaskHost, TaskRunner, TaskRunners } from './task-runner.js';

/** The workbench does not know the type of the requests. It passes them to its `serve` option without a look. */
type Input = ActiveNodeInput<never, unknown>;

/** An active node's only task is to ask its server, which is the workbench's `serve` option. */
function activeNodeRunner(host: TaskHost<Input>): TaskRunner<ActiveNodeOutput<never>> {
  function outcomeOf({ job, request }: ServeOutput<never>): Input {
    try {
      if (!host.serve) throw new CoveyError('INVALID_ARGUMENT', 'the workbench has no server. Give it a serve option.');
      return { type: 'served', job, reply: host.serve(request, host.id) };
    } catch (error) {
      return { type: 'serve-failed', job, error };
    }
  }

  return {
    // A machine without a `startedAt` setting counts its grace period from its first step.
    start: () => host.input({ type: 'tick' }),
    isTask: (output) => output.type === 'serve',
    perform(task) {
      if (task.type === 'serve') host.input(outcomeOf(task));
    },
  };
}

export const activeNodeCacheRunners: TaskRunners = { 'active-node': activeNodeRunner };
