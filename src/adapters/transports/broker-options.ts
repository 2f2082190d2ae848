import type { Clock, NodeId } from '../../core/adapters.js';
import { checkInteger, checkMethods, checkOptions } from '../../core/arguments.js';
import { systemClock } from '../../runtime/system-clock.js';
import { checkId } from './names.js';

interface BrokerOptions {
  id: NodeId;
  prefix?: string;
  timeoutMs?: number;
  clock?: Clock;
}

/** Checks the options of a transport through a broker (Redis or NATS), and fills in their defaults. */
export function checkBrokerOptions(functionName: string, options: BrokerOptions): Required<BrokerOptions> {
  checkOptions(functionName, options, ['id', 'prefix', 'timeoutMs', 'clock']);
  return {
    timeoutMs: checkInteger('timeoutMs', options.timeoutMs ?? 10_000, 1),
    id: checkId('id', options.id),
    prefix: checkId('prefix', options.prefix ?? 'covey'),
    clock: checkMethods('clock', options.clock ?? systemClock, ['setTimer']),
  };
}
