import { checkFunction, checkInteger, checkNumber, checkOptions, invalid } from '../../../core/arguments.js';
import { CoveyError } from '../../../core/errors.js';
import { checkOrigin } from '../../../core/origins.js';
import { checkPath } from '../../../core/paths.js';
import { checkNodeId } from '../../../core/settings.js';
import type { Origin, Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { memoryStore } from '../../../runtime/memory-store.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings, solitaryTransport } from '../../../runtime/node-settings.js';
import type { BundleOptions, OfflineCacheOptions } from '../../api.js';
import { DEFAULT_MEMORY_BYTES, DEFAULT_STORE_BYTES, MAX_KNOWN_NAMES } from '../../limits.js';
import type { MissCompensationSettings } from '../../machine/cache/inputs.js';

const OPTIONS = [
  ...NODE_OPTIONS,
  'origin',
  'sessionServer',
  'store',
  'maxBytes',
  'share',
  'hoardWalkMs',
  'newFileInDoubt',
];

export interface OfflineCacheSettings {
  readonly node: NodeSettings;
  readonly machine: MissCompensationSettings;
  readonly origin: Origin;
  readonly store: Store;
}

export function offlineCacheSettings(options: OfflineCacheOptions): OfflineCacheSettings {
  checkOptions('createOfflineCache', options, OPTIONS);
  const { transport, sessionServer, newFileInDoubt = 'resend' } = options;
  if (newFileInDoubt !== 'resend' && newFileInDoubt !== 'conflict') {
    throw invalid('newFileInDoubt', '"resend" or "conflict"', newFileInDoubt);
  }
  if (sessionServer !== undefined && transport === undefined) {
    throw new CoveyError('INVALID_ARGUMENT', 'sessionServer needs a transport by which to reach it.');
  }
  const node = nodeSettings({ ...options, transport: transport ?? solitaryTransport() });
  const origin = checkOrigin('origin', options.origin);
  const store = checkStore(options.store ?? memoryStore());
  const maxBytes = options.maxBytes ?? (options.store ? DEFAULT_STORE_BYTES : DEFAULT_MEMORY_BYTES);
  const machine: MissCompensationSettings = {
    id: node.id,
    origin: origin.id,
    writable: ['write', 'remove'].every((method) => typeof Reflect.get(origin, method) === 'function'),
    sessionServer: sessionServer === undefined ? undefined : checkNodeId('sessionServer', sessionServer),
    share: checkPaths('share', options.share ?? ['/']),
    maxBytes: checkInteger('maxBytes', maxBytes, 1),
    maxKnownNames: MAX_KNOWN_NAMES,
    leaseMs: node.leaseMs,
    timeoutMs: node.timeoutMs,
    hoardWalkMs: checkNumber('hoardWalkMs', options.hoardWalkMs ?? 600_000, 1),
    newFileInDoubt,
    run: Math.floor(node.random() * 2 ** 32).toString(36),
  };
  return { node, machine, origin, store };
}

export function checkPaths(name: string, paths: readonly string[]): string[] {
  if (!Array.isArray(paths)) throw invalid(name, 'an array of paths', paths);
  return paths.map((path) => checkPath(path, `each of ${name}`));
}

export function checkBundleOptions(name: string, options: BundleOptions): BundleOptions {
  checkOptions(name, options, ['signal', 'onProgress', 'onSkip']);
  if (options.onProgress !== undefined) checkFunction('onProgress', options.onProgress);
  if (options.onSkip !== undefined) checkFunction('onSkip', options.onSkip);
  return options;
}
