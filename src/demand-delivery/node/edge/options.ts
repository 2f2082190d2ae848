import { checkFunction, checkInteger, checkNumber, checkOptions, checkText, invalid } from '../../../core/arguments.js';
import { MAX_PATH_LENGTH } from '../../../core/paths.js';
import { checkNodeId } from '../../../core/settings.js';
import type { Store } from '../../../core/storage.js';
import { checkStore } from '../../../core/stores.js';
import { memoryStore } from '../../../runtime/memory-store.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings } from '../../../runtime/node-settings.js';
import type { EdgeOptions } from '../../api.js';
import { checkMounts, type Mount } from '../mounts.js';

const DEFAULT_MAX_BYTES = 256 * 1024 * 1024;
const MAX_URL_LENGTH = 2048;

/** `EdgeOptions`, checked and with their defaults. */
export interface EdgeSettings extends NodeSettings, Pick<EdgeOptions, 'directories' | 'url' | 'prefetch'> {
  readonly mounts: readonly Mount[];
  readonly store: Store;
  readonly maxBytes: number;
  readonly load: () => number;
}

export function edgeSettings(options: EdgeOptions): EdgeSettings {
  const own = ['directories', 'mounts', 'store', 'maxBytes', 'url', 'prefetch', 'load'];
  checkOptions('createEdge', options, [...NODE_OPTIONS, ...own]);
  const { directories, url, prefetch = {} } = options;
  const node = nodeSettings(options);
  if (!Array.isArray(directories) || directories.length === 0) {
    throw invalid('directories', 'an array with the id of at least one directory server', directories);
  }
  return {
    ...node,
    directories: directories.map((id, index) => checkNodeId(`directories[${index}]`, id)),
    mounts: checkMounts(options.mounts),
    store: checkStore(options.store ?? memoryStore()),
    maxBytes: checkNumber('maxBytes', options.maxBytes ?? DEFAULT_MAX_BYTES, 0, Number.POSITIVE_INFINITY),
    url: url === undefined ? undefined : checkText('url', url, MAX_URL_LENGTH),
    prefetch: checkPrefetch(prefetch),
    load: checkFunction('load', options.load ?? (() => 0)),
  };
}

function checkPrefetch(prefetch: NonNullable<EdgeOptions['prefetch']>): EdgeOptions['prefetch'] {
  checkOptions('prefetch', prefetch, ['patterns', 'minReads']);
  const { patterns = [], minReads } = prefetch;
  if (!Array.isArray(patterns)) throw invalid('prefetch.patterns', 'an array such as ["/pub/**/*.iso"]', patterns);
  return {
    patterns: patterns.map((pattern, index) => checkText(`prefetch.patterns[${index}]`, pattern, MAX_PATH_LENGTH)),
    minReads: minReads === undefined ? undefined : checkInteger('prefetch.minReads', minReads, 1),
  };
}
