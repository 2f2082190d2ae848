import { checkFunction, checkOptions, invalid } from '../../../core/arguments.js';
import type { Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { memoryStore } from '../../../runtime/memory-store.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type { EdgeOptions } from '../../api.js';
import type { GivenEdgeSettings } from '../../machine/edge/settings.js';
import { checkMounts, type Mount, mountIds, withListings } from '../mounts.js';

/** `EdgeOptions`, checked and with their defaults. The machine checks those in `machine` itself. */
export interface EdgeSettings extends NodeSettings {
  readonly mounts: readonly Mount[];
  readonly store: Store;
  readonly load: () => number;
  readonly machine: GivenEdgeSettings;
}

export function edgeSettings(options: EdgeOptions): EdgeSettings {
  const own = ['directories', 'mounts', 'mountOptions', 'store', 'maxBytes', 'url', 'prefetch', 'load'];
  checkOptions('createEdge', options, [...NODE_OPTIONS, ...own]);
  const { directories, maxBytes, url, prefetch } = options;
  const node = nodeSettings(options);
  if (!Array.isArray(directories) || directories.length === 0) {
    throw invalid('directories', 'an array with the id of at least one directory server', directories);
  }
  const { id, leaseMs, timeoutMs } = node;
  const mounts = checkMounts(options.mounts);
  const mountOptions = withListings(mounts, options.mountOptions);
  return {
    ...node,
    mounts,
    store: checkStore(options.store ?? memoryStore()),
    load: checkFunction('load', options.load ?? (() => 0)),
    machine: { id, leaseMs, timeoutMs, directories, maxBytes, url, prefetch, mounts: mountIds(mounts), mountOptions },
  };
}
