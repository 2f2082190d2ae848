import { checkOptions } from '../../../core/arguments.js';
import { hashText } from '../../../core/hash.js';
import type { Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type { DirectoryServerOptions } from '../../api.js';
import type { GivenDirectorySettings } from '../../machine/directory/settings.js';
import { checkMounts, type Mount, mountIds, withListings } from '../mounts.js';

/** `DirectoryServerOptions`, checked and with their defaults. The machine checks those in `machine` itself. */
export interface DirectorySettings extends NodeSettings {
  readonly mounts: readonly Mount[];
  readonly store: Store | undefined;
  readonly machine: GivenDirectorySettings;
}

export function directorySettings(options: DirectoryServerOptions): DirectorySettings {
  checkOptions('createDirectoryServer', options, [...NODE_OPTIONS, 'mounts', 'mountOptions', 'pollMs', 'store']);
  const node = nodeSettings(options);
  const mounts = checkMounts(options.mounts);
  const epoch = `${hashText(node.id).toString(36)}.${node.incarnation.toString(36)}`;
  return {
    ...node,
    mounts,
    store: options.store === undefined ? undefined : checkStore(options.store),
    machine: {
      mounts: mountIds(mounts),
      mountOptions: withListings(mounts, options.mountOptions),
      pollMs: options.pollMs,
      epoch,
    },
  };
}
