import type { TaskRunners } from '../task-runner.js';
import { directoryRunner } from './directory-runner.js';
import { EdgeRunner } from './edge-runner.js';

export const demandDeliveryRunners: TaskRunners = {
  edge: (host) => new EdgeRunner(host),
  'directory-server': directoryRunner,
};
