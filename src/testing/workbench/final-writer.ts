import type { TaskRunners } from './task-runner.js';

export const finalWriterRunners: TaskRunners = {};
