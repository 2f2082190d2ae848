import { checkFunction, checkOptions } from '../../core/arguments.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../runtime/node-settings.js';
import type { ActiveNodeOptions } from '../api.js';
import { type GivenSettings, PROTOCOL_SETTINGS } from '../machine/settings.js';

/** The options of `createActiveNode`, divided among the driver, the machine and the facade. */
interface SplitOptions<Request, Reply> {
  readonly settings: NodeSettings;
  /** Not yet checked: the machine does that, and gives the defaults. */
  readonly machineSettings: GivenSettings<Request, Reply>;
  readonly serve: ActiveNodeOptions<Request, Reply>['serve'];
}

export function splitOptions<Request, Reply>(options: ActiveNodeOptions<Request, Reply>): SplitOptions<Request, Reply> {
  checkOptions('createActiveNode', options, [...NODE_OPTIONS, 'serve', ...PROTOCOL_SETTINGS]);
  const settings = nodeSettings(options);
  const { id, leaseMs, timeoutMs, clock } = settings;
  const { serve, protocol, nextHop, tuning, freshness, doubtMs, maxEntries, maxBytes } = options;
  const hasServer = serve !== undefined;
  if (hasServer) checkFunction('serve', serve);
  const given = { protocol, nextHop, tuning, freshness, doubtMs, maxEntries, maxBytes };
  return { settings, serve, machineSettings: { ...given, id, leaseMs, timeoutMs, hasServer, startedAt: clock.now() } };
}
