import { CoveyError, show } from '../../core/errors.js';
import type { TokenOwnerInput, TokenOwnerOutput } from '../../token-owner/index.js';
import type { TaskHost, TaskRunner, TaskRunners } from './task-runner.js';

/** A cache's only task is to load. The loader is the workbench's `load` option, or without one the read's `job`. */
function cacheRunner(host: TaskHost<TokenOwnerInput>): TaskRunner<TokenOwnerOutput> {
  function loadValue(key: string, job: unknown): unknown {
    if (host.load) return host.load(key, job);
    if (typeof job === 'function') return job(key);
    const advice = 'Give the workbench a load option, or make the job a function.';
    throw new CoveyError('INVALID_ARGUMENT', `the workbench cannot load ${show(key)}. ${advice}`);
  }

  function outcomeOf(load: number, key: string, job: unknown): TokenOwnerInput {
    try {
      const value = loadValue(key, job);
      return { type: 'loaded', load, item: value === undefined ? undefined : { value } };
    } catch (error) {
      return { type: 'load-failed', load, error };
    }
  }

  return {
    start: () => host.input({ type: 'start', wallTime: host.wallTime }),
    isTask: (output) => output.type === 'load',
    perform(task) {
      if (task.type === 'load') host.input(outcomeOf(task.load, task.key, task.job));
    },
  };
}

export const tokenOwnerRunners: TaskRunners = { cache: cacheRunner };
