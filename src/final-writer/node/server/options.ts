import { checkOptions } from '../../../core/arguments.js';
import type { Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type { SiteServerOptions } from '../../api.js';
import type { GivenServerSettings } from '../../machine/server/settings.js';

/** A server's options, by the part that uses them. The machine checks its own, and gives them their defaults. */
export interface ServerSetup {
  readonly node: NodeSettings;
  readonly machine: GivenServerSettings;
  readonly store: Store | undefined;
}

export function checkServerOptions(options: SiteServerOptions): ServerSetup {
  checkOptions('createSiteServer', options, [...NODE_OPTIONS, 'links', 'ordering', 'store', 'keepRemovedMs']);
  const node = nodeSettings(options);
  const store = options.store === undefined ? undefined : checkStore(options.store);
  const { links, ordering, keepRemovedMs } = options;
  const { id, incarnation: run, leaseMs, timeoutMs } = node;
  return {
    node,
    machine: { id, run, links, ordering, leaseMs, timeoutMs, keepRemovedMs, durable: store !== undefined },
    store,
  };
}
