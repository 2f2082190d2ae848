import type { Membership, NodeId } from '../../core/adapters.js';
import {
  checkChoice,
  checkFunction,
  checkInteger,
  checkMethods,
  checkNumber,
  checkOptions,
  checkText,
  invalid,
} from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { checkNodeId } from '../../core/settings.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings, solitaryTransport } from '../../runtime/node-settings.js';
import type { CacheOptions, SourceOptions } from '../api.js';
import { MAX_MEMBERS, MAX_TAG_LENGTH } from '../limits.js';
import type { TokenOwnerSettings } from '../machine/inputs.js';

export const SOURCE_OPTIONS = [
  'ttlMs',
  'ttlFor',
  'ttlJitter',
  'notFoundTtlMs',
  'load',
  'loadMany',
  'write',
  'writeBackMs',
] as const;
const DURATIONS = ['refreshAheadMs', 'staleWhileRevalidateMs', 'staleIfErrorMs'] as const;
const OWN_OPTIONS = ['peers', 'role', 'codec', 'valueVersion', 'maxEntries', 'maxBytes', 'policy', 'priorityWeight'];
const LOAD_OPTIONS = ['loadTimeoutMs', 'maxConcurrentLoads'];
const POLICIES = ['adaptive', 'priority-lru', 'global-lru', 'n-chance', 'local-lru'] as const;

export interface CacheSettings<V> {
  readonly node: NodeSettings;
  readonly machine: TokenOwnerSettings<V>;
  readonly membership: Membership | undefined;
  readonly role: 'member' | 'client';
  readonly loadTimeoutMs: number;
  readonly maxConcurrentLoads: number;
}

export function checkCacheOptions<V>(options: CacheOptions<V>): CacheSettings<V> {
  checkOptions('createCache', options, [
    ...NODE_OPTIONS,
    ...OWN_OPTIONS,
    ...SOURCE_OPTIONS,
    ...DURATIONS,
    ...LOAD_OPTIONS,
  ]);
  const { transport, peers, codec, valueVersion } = options;
  if ((transport === undefined) !== (peers === undefined)) {
    const [given, missing] = transport === undefined ? ['peers', 'a transport'] : ['a transport', 'peers'];
    throw new CoveyError(
      'INVALID_ARGUMENT',
      `a cache with ${given} needs ${missing} too. For a local cache, give neither.`,
    );
  }
  const node = nodeSettings({ ...options, transport: transport === undefined ? solitaryTransport() : transport });
  const role = checkChoice('role', options.role ?? 'member', ['member', 'client']);
  const listed = peers === undefined || Array.isArray(peers);
  if (!listed && typeof peers !== 'object') throw invalid('peers', 'an array of ids or a Membership', peers);
  checkSourceOptions(options);
  for (const name of DURATIONS) checkNumber(name, options[name] ?? 0, 0, Infinity);
  if (options.refreshAheadMs && options.refreshAheadMs >= (options.ttlMs ?? Infinity)) {
    throw invalid('refreshAheadMs', 'less than ttlMs', options.refreshAheadMs);
  }
  return {
    node,
    role,
    membership: listed ? undefined : (checkMethods('peers', peers, ['read', 'swap']) as Membership),
    loadTimeoutMs: checkNumber('loadTimeoutMs', options.loadTimeoutMs ?? node.timeoutMs, 1, Infinity),
    maxConcurrentLoads: checkLimit('maxConcurrentLoads', options.maxConcurrentLoads) ?? Infinity,
    machine: {
      id: node.id,
      leaseMs: node.leaseMs,
      timeoutMs: node.timeoutMs,
      peers: listed ? checkPeers((peers as NodeId[] | undefined) ?? [node.id], node.id, role) : undefined,
      codec: codec === undefined ? undefined : checkMethods('codec', codec, ['encode', 'decode']),
      valueVersion: valueVersion === undefined ? undefined : checkText('valueVersion', valueVersion, MAX_TAG_LENGTH),
      maxEntries: checkLimit('maxEntries', options.maxEntries),
      maxBytes: checkLimit('maxBytes', options.maxBytes),
      policy: checkChoice('policy', options.policy ?? 'adaptive', POLICIES),
      priorityWeight: checkNumber('priorityWeight', options.priorityWeight ?? 20, 1),
      refreshAheadMs: options.refreshAheadMs,
      staleWhileRevalidateMs: options.staleWhileRevalidateMs,
      staleIfErrorMs: options.staleIfErrorMs,
      seed: Math.floor(node.random() * 2 ** 32),
    },
  };
}

export function checkSourceOptions<V>(options: SourceOptions<V>): void {
  if (options.ttlMs !== undefined) checkTtl('ttlMs', options.ttlMs);
  checkNumber('ttlJitter', options.ttlJitter ?? 0, 0, 1);
  checkNumber('notFoundTtlMs', options.notFoundTtlMs ?? 0, 0, Infinity);
  for (const name of ['ttlFor', 'load', 'loadMany', 'write'] as const) {
    if (options[name] !== undefined) checkFunction(name, options[name]);
  }
  if (options.writeBackMs === undefined) return;
  checkNumber('writeBackMs', options.writeBackMs, 0);
  if (!options.write) throw new CoveyError('INVALID_ARGUMENT', 'writeBackMs needs a write function to call.');
}

/**
 * A copy that the caller can no longer change. It leaves out what is undefined, which must not hide an inherited value,
 * and keeps the methods of a class working.
 */
export function sourceOf<V>(options: SourceOptions<V>): SourceOptions<V> {
  return Object.fromEntries(
    SOURCE_OPTIONS.flatMap((name) => {
      const value = options[name];
      // Other functions stay themselves, since loads are batched by their loader.
      const isMethod = typeof value === 'function' && !Object.hasOwn(options, name);
      return value === undefined ? [] : [[name, isMethod ? value.bind(options) : value]];
    }),
  );
}

/** Zero is refused because caches disagree on whether it means "never" or "for ever". */
export function checkTtl(name: string, ttlMs: unknown): number {
  if (typeof ttlMs === 'number' && ttlMs > 0) return ttlMs;
  throw invalid(name, 'a number above 0 (Infinity for no expiry)', ttlMs);
}

function checkLimit(name: string, limit: number | undefined): number | undefined {
  return limit === undefined || limit === Infinity ? limit : checkInteger(name, limit, 1);
}

function checkPeers(peers: readonly NodeId[], self: NodeId, role: 'member' | 'client'): NodeId[] {
  const ids = [...new Set(peers.map((id, index) => checkNodeId(`peers[${index}]`, id)))];
  if (ids.length > MAX_MEMBERS)
    throw new CoveyError('TOO_LARGE', `peers has ${ids.length} members; the limit is ${MAX_MEMBERS}.`);
  if (ids.length > 0 && ids.includes(self) === (role === 'member')) return ids;
  const problem =
    role === 'member'
      ? `peers must include this node's own id, ${show(self)}, unless its role is "client".`
      : `peers must list the members, and not this client's own id, ${show(self)}.`;
  throw new CoveyError('INVALID_ARGUMENT', problem);
}
