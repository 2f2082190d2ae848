import type { TaskRunners } from './task-runner.js';

export const activeNodeCacheRunners: TaskRunners = {};
