import { checkOptions } from '../../../core/arguments.js';
import type { Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { memoryStore } from '../../../runtime/memory-store.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type { FileClientOptions } from '../../api.js';
import type { GivenClientSettings } from '../../machine/client/settings.js';

/** A client's options, by the part that uses them. The machine checks its own, and gives them their defaults. */
export interface ClientSetup {
  readonly node: NodeSettings;
  readonly machine: GivenClientSettings;
  readonly store: Store;
  /** The client has made the store itself, so nobody can start on it again. */
  readonly ownsStore: boolean;
}

export function checkClientOptions(options: FileClientOptions): ClientSetup {
  checkOptions('createFileClient', options, [...NODE_OPTIONS, 'server', 'store', 'maxBytes', 'copies']);
  const node = nodeSettings(options);
  const { server, maxBytes, copies } = options;
  const { incarnation: run, leaseMs, timeoutMs } = node;
  return {
    node,
    machine: { server, run, leaseMs, timeoutMs, maxBytes, copies, keepConflicts: true },
    store: checkStore(options.store ?? memoryStore()),
    ownsStore: options.store === undefined,
  };
}
