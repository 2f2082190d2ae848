import type { Membership, NodeId } from '../../core/adapters.js';
import {
  checkChoice,
  checkFunction,
  checkLimit,
  checkMethods,
  checkNumber,
  checkOptions,
  checkText,
  invalid,
} from '../../core/arguments.js';
import type { ChangeFeed } from '../../core/change-feed.js';
import { CoveyError, show } from '../../core/errors.js';
import { NODE_OPTIONS, type NodeSettings, nodeSettings, solitaryTransport } from '../../runtime/node-settings.js';
import type { CacheOptions, SourceOptions } from '../api.js';
import { MAX_TAG_LENGTH } from '../limits.js';
import { Config, PASSED_ON } from '../machine/settings.js';

export const SOURCE_OPTIONS = [
  'ttlMs',
  'ttlFor',
  'tagsFor',
  'ttlJitter',
  'notFoundTtlMs',
  'load',
  'loadMany',
  'write',
  'writeBackMs',
] as const;
const OWN_OPTIONS = ['peers', 'engineGraceMs', 'role', 'maxConcurrentLoads', 'changes', 'maxLagMs'];

/** The options of `createCache`, checked and with their defaults. */
export interface CacheSettings<V> {
  readonly node: NodeSettings;
  readonly machine: Config<V>;
  readonly membership: Membership | undefined;
  readonly engineGraceMs: number;
  readonly changes: ChangeFeed | undefined;
  readonly role: 'member' | 'client';
  readonly maxConcurrentLoads: number;
}

export function checkCacheOptions<V>(options: CacheOptions<V>): CacheSettings<V> {
  checkOptions('createCache', options, [...NODE_OPTIONS, ...OWN_OPTIONS, ...SOURCE_OPTIONS, ...PASSED_ON]);
  const { transport, peers } = options;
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
  const machine = Config.of<V>({
    ...Object.fromEntries(PASSED_ON.map((name) => [name, options[name]])),
    id: node.id,
    leaseMs: node.leaseMs,
    timeoutMs: node.timeoutMs,
    peers: listed ? ((peers as NodeId[] | undefined) ?? [node.id]) : undefined,
    seed: Math.floor(node.random() * 2 ** 32),
  });
  if (machine.peers) checkRole(machine.peers, node.id, role);
  if (options.refreshAheadMs && options.refreshAheadMs >= (options.ttlMs ?? Infinity)) {
    throw invalid('refreshAheadMs', 'less than ttlMs', options.refreshAheadMs);
  }
  return {
    node,
    role,
    changes: checkChanges(options, machine),
    membership: listed ? undefined : (checkMethods('peers', peers, ['read', 'swap']) as Membership),
    engineGraceMs: checkNumber('engineGraceMs', options.engineGraceMs ?? 0, 0),
    maxConcurrentLoads: checkLimit('maxConcurrentLoads', options.maxConcurrentLoads) ?? Infinity,
    machine,
  };
}

export function checkSourceOptions<V>(options: SourceOptions<V>): void {
  if (options.ttlMs !== undefined) checkTtl('ttlMs', options.ttlMs);
  checkNumber('ttlJitter', options.ttlJitter ?? 0, 0, 1);
  checkNumber('notFoundTtlMs', options.notFoundTtlMs ?? 0, 0, Infinity);
  for (const name of ['ttlFor', 'tagsFor', 'load', 'loadMany', 'write'] as const) {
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

/** Also makes the machine follow the feed. */
function checkChanges<V>({ changes, maxLagMs }: CacheOptions<V>, machine: Config<V>): ChangeFeed | undefined {
  if (changes !== undefined) {
    const id = checkText('changes.id', checkMethods('changes', changes, ['open']).id, MAX_TAG_LENGTH);
    machine.follow(id, checkNumber('maxLagMs', maxLagMs ?? 2 * machine.leaseMs, 1));
  } else if (maxLagMs !== undefined) throw invalid('maxLagMs', 'left out without changes', maxLagMs);
  return changes;
}

function checkRole(peers: readonly NodeId[], self: NodeId, role: 'member' | 'client'): void {
  if (peers.length > 0 && peers.includes(self) === (role === 'member')) return;
  const problem =
    role === 'member'
      ? `peers must include this node's own id, ${show(self)}, unless its role is "client".`
      : `peers must list the members, and not this client's own id, ${show(self)}.`;
  throw new CoveyError('INVALID_ARGUMENT', problem);
}
