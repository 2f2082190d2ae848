import { checkInteger, checkNumber, checkOptions, checkText, invalid } from '../../../core/arguments.js';
import type { NodeId } from '../../../core/peer.js';
import { checkNodeId, checkTiming, type Timing } from '../../../core/settings.js';
import { PIECE_BYTES } from '../../limits.js';
import type { MountOptions } from '../mount-rules.js';
import { checkMountIds, type MountId } from '../mounts.js';
import { checkPatterns } from '../patterns.js';

const DEFAULT_MAX_BYTES = 256 * 1024 * 1024;
const MAX_URL_LENGTH = 2048;

/** What a `DemandDelivery` machine is made with. The defaults are those of `createEdge`. */
export interface DemandDeliverySettings {
  readonly id: NodeId;
  /** The directory servers, in order of preference. */
  directories: readonly NodeId[];
  /** The ids of the origins, by the paths at which they are mounted. */
  readonly mounts: Readonly<Record<string, string>>;
  /** The most file content that the store holds. Default 256 MiB. */
  readonly maxBytes: number;
  /** Default 5,000. */
  readonly leaseMs: number;
  /** Default: three leases. */
  readonly timeoutMs: number;
  /** Where clients reach this edge. */
  url?: string;
  /** As in `EdgeOptions`. */
  prefetch?: { patterns?: readonly string[]; minReads?: number };
  /** By the paths of the mounts. */
  readonly mountOptions?: Readonly<Record<string, MountOptions>>;
  /** Default 2 MiB. Every edge must use the same. A small size lets a test reach every state with small files. */
  readonly pieceBytes?: number;
}

/** The settings as they are given: those with a default may be left out. */
export type GivenEdgeSettings = Pick<DemandDeliverySettings, 'id' | 'directories' | 'mounts'> &
  Partial<DemandDeliverySettings>;

export interface CheckedEdgeSettings extends Timing {
  readonly id: NodeId;
  readonly directories: readonly NodeId[];
  readonly mounts: readonly MountId[];
  readonly maxBytes: number;
  readonly url: string | undefined;
  readonly prefetch: { readonly patterns: readonly string[]; readonly minReads: number | undefined };
  readonly pieceBytes: number;
}

const KNOWN = [
  'id',
  'directories',
  'mounts',
  'maxBytes',
  'leaseMs',
  'timeoutMs',
  'url',
  'prefetch',
  'pieceBytes',
  'mountOptions',
];

export function checkEdgeSettings(settings: GivenEdgeSettings): CheckedEdgeSettings {
  checkOptions('DemandDelivery', settings, KNOWN);
  const { directories, url, prefetch = {} } = settings;
  if (!Array.isArray(directories))
    throw invalid('directories', 'an array of the ids of directory servers', directories);
  return {
    ...checkTiming(settings),
    id: checkNodeId('id', settings.id),
    directories: directories.map((id, index) => checkNodeId(`directories[${index}]`, id)),
    mounts: checkMountIds(settings.mounts, settings.mountOptions),
    maxBytes: checkNumber('maxBytes', settings.maxBytes ?? DEFAULT_MAX_BYTES, 0, Number.POSITIVE_INFINITY),
    url: url === undefined ? undefined : checkText('url', url, MAX_URL_LENGTH),
    prefetch: checkPrefetch(prefetch),
    pieceBytes: checkInteger('pieceBytes', settings.pieceBytes ?? PIECE_BYTES, 1),
  };
}

function checkPrefetch(prefetch: NonNullable<DemandDeliverySettings['prefetch']>): CheckedEdgeSettings['prefetch'] {
  checkOptions('prefetch', prefetch, ['patterns', 'minReads']);
  const { patterns = [], minReads } = prefetch;
  return {
    patterns: checkPatterns('prefetch.patterns', patterns),
    minReads: minReads === undefined ? undefined : checkInteger('prefetch.minReads', minReads, 1),
  };
}
