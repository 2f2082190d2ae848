import { checkCallOptions, checkFunction, checkOptions } from '../../../core/arguments.js';
import { CoveyError, show } from '../../../core/errors.js';
import { checkOrigin } from '../../../core/origins.js';
import type { Origin, Store, WritableOrigin } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { memoryStore } from '../../../runtime/memory-store.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings, solitaryTransport } from '../../../runtime/node-settings.js';
import type { BundleOptions, OfflineCacheOptions } from '../../api.js';
import { DEFAULT_STORE_BYTES } from '../../limits.js';
import type { MissCompensation } from '../../machine/cache/machine.js';

const OPTIONS = [
  ...NODE_OPTIONS,
  'origin',
  'sessionServer',
  'store',
  'maxBytes',
  'share',
  'hoardWalkMs',
  'newFileInDoubt',
  'vanishedTree',
];

/** `OfflineCacheOptions`, split between the node and its machine. */
export interface OfflineCacheSettings {
  readonly node: NodeSettings;
  /** The machine checks these itself, and fills in their defaults. */
  readonly machine: ConstructorParameters<typeof MissCompensation>[0];
  readonly origin: Origin;
  readonly store: Store;
  /** Whether the store is the default one, which ends with the cache. */
  readonly isInMemory: boolean;
}

export function offlineCacheSettings(options: OfflineCacheOptions): OfflineCacheSettings {
  checkOptions('createOfflineCache', options, OPTIONS);
  const { transport, sessionServer, share, hoardWalkMs, newFileInDoubt } = options;
  if (sessionServer !== undefined && transport === undefined) {
    throw new CoveyError('INVALID_ARGUMENT', 'sessionServer needs a transport by which to reach it.');
  }
  const node = nodeSettings({ ...options, transport: transport ?? solitaryTransport() });
  const origin = checkOrigin('origin', options.origin);
  const store = checkStore(options.store ?? memoryStore());
  const machine = {
    id: node.id,
    origin: origin.id,
    writable: isWritable(origin),
    sessionServer,
    share,
    maxBytes: options.maxBytes ?? (options.store ? DEFAULT_STORE_BYTES : undefined),
    leaseMs: node.leaseMs,
    timeoutMs: node.timeoutMs,
    hoardWalkMs,
    newFileInDoubt,
    vanishedTree: options.vanishedTree,
    hasTreeId: typeof origin.treeId === 'function',
    removesDirectories: isWritable(origin) && typeof origin.removeDirectory === 'function',
    keepsSpares: options.store !== undefined,
    run: node.incarnation.toString(36),
  };
  return { node, machine, origin, store, isInMemory: options.store === undefined };
}

export function isWritable(origin: Origin): origin is WritableOrigin {
  return ['write', 'remove'].every((method) => typeof Reflect.get(origin, method) === 'function');
}

/** Returns the origin, or refuses a change to `path` if the origin is read-only. */
export function checkWritable(origin: Origin, path: string): WritableOrigin {
  if (isWritable(origin)) return origin;
  throw new CoveyError(
    'FORBIDDEN',
    `${show(path)} cannot be changed: the origin ${show(origin.id)} has no write and remove.`,
  );
}

export function checkBundleOptions(name: string, options: BundleOptions): BundleOptions {
  checkCallOptions(name, options, ['signal', 'onProgress', 'onSkip']);
  if (options.onProgress !== undefined) checkFunction('onProgress', options.onProgress);
  if (options.onSkip !== undefined) checkFunction('onSkip', options.onSkip);
  return options;
}
