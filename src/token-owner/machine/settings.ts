import type { NodeId } from '../../core/adapters.js';
import { checkChoice, checkLimit, checkNumber, checkOptions, checkText, invalid } from '../../core/arguments.js';
import type { ValueClass } from '../../core/encoding/data.js';
import { CoveyError } from '../../core/errors.js';
import { checkNodeId, checkTiming } from '../../core/settings.js';
import {
  DEFAULT_MAX_BYTES,
  MAX_ENTRIES,
  MAX_MEMBERS,
  MAX_TAG_LENGTH,
  SLICE_ENTRIES,
  SLICE_PAUSE_MS,
} from '../limits.js';
import { type Codec, type ValueCodec, valueCodec } from './codec.js';

export type PolicyName = 'adaptive' | 'priority-lru' | 'global-lru' | 'n-chance' | 'local-lru';

/** Only `id` is needed. The others mean what the options of `createCache` do, and have the same defaults. */
export interface TokenOwnerSettings<V> {
  id: NodeId;
  /** A fixed list of members. Without one, the machine waits for `view` inputs. */
  peers?: readonly NodeId[];
  leaseMs?: number;
  timeoutMs?: number;
  readWaitMs?: number;
  loadTimeoutMs?: number;
  maxEntries?: number;
  maxBytes?: number;
  policy?: PolicyName;
  /** The paper's W: how many times the idleness of a non-master counts under `priority-lru`. Default 20. */
  priorityWeight?: number;
  /** Default: plain data. */
  codec?: Codec<V>;
  classes?: readonly ValueClass[];
  valueVersion?: string;
  refreshAheadMs?: number;
  staleWhileRevalidateMs?: number;
  staleIfErrorMs?: number;
  /** For the choices that `n-chance` makes at random. */
  seed?: number;
}

/** Sweeps come at most this many times in a lease, so that many deadlines close together cost one pass. */
const SWEEPS_PER_LEASE = 400;

const POLICIES: readonly PolicyName[] = ['adaptive', 'priority-lru', 'global-lru', 'n-chance', 'local-lru'];

/** The settings that `createCache` takes as options of the same names, and passes on. */
export const PASSED_ON = [
  'readWaitMs',
  'loadTimeoutMs',
  'codec',
  'classes',
  'valueVersion',
  'maxEntries',
  'maxBytes',
  'policy',
  'priorityWeight',
  'refreshAheadMs',
  'staleWhileRevalidateMs',
  'staleIfErrorMs',
] as const;

/** `TokenOwnerSettings`, checked and with their defaults. */
export class Config<V = unknown> implements TokenOwnerSettings<V> {
  readonly id: NodeId;
  readonly peers: readonly NodeId[] | undefined;
  readonly leaseMs: number;
  readonly timeoutMs: number;
  /** How long any read waits for a node that says nothing. One without a loader is then a miss. */
  readonly ownerTimeoutMs: number;
  readonly readWaitMs: number;
  readonly loadTimeoutMs: number;
  /** The least time between two sweeps. */
  readonly sweepGapMs: number;
  /** `readWaitMs`, less the time by which a sweep may be late. */
  readonly patienceMs: number;
  /** A wait this long is unusual. The owner is then probed, and a holder that is loading says so again. */
  readonly quietMs: number;
  readonly maxEntries: number;
  readonly maxBytes: number;
  readonly policy: PolicyName;
  readonly priorityWeight: number;
  readonly codec: ValueCodec<V>;
  valueVersion: string | undefined;
  /** Not a setting. Set by `follow`. */
  maxLagMs: number | undefined;
  readonly refreshAheadMs: number;
  readonly staleWhileRevalidateMs: number;
  readonly staleIfErrorMs: number;
  readonly seed: number;
  /** Not a setting. The fault simulation makes slices small and slow, so that much happens between two of them. */
  slices = { entries: SLICE_ENTRIES, pauseMs: SLICE_PAUSE_MS };

  /** The facade makes the `Config` that it shares with its machine, so settings are checked only once. */
  static of<V>(settings: TokenOwnerSettings<V>): Config<V> {
    return settings instanceof Config ? settings : new Config(settings);
  }

  /** Makes the machine follow a change feed. Its copies get a version that only nodes with the same feed have. */
  follow(feedId: string, maxLagMs: number): void {
    this.valueVersion = `${feedId}\0${this.valueVersion ?? ''}`;
    this.maxLagMs = maxLagMs;
  }

  private constructor(settings: TokenOwnerSettings<V>) {
    checkOptions('TokenOwner', settings, ['id', 'peers', 'leaseMs', 'timeoutMs', 'seed', ...PASSED_ON]);
    const { peers, codec, valueVersion } = settings;
    const { leaseMs, timeoutMs } = checkTiming(settings);
    const maxEntries = checkLimit('maxEntries', settings.maxEntries);
    const duration = (name: keyof typeof settings & `${string}Ms`): number =>
      checkNumber(name, settings[name] ?? 0, 0, Infinity);
    this.id = checkNodeId('id', settings.id);
    this.peers = peers === undefined ? undefined : checkPeers(peers);
    this.leaseMs = leaseMs;
    this.timeoutMs = timeoutMs;
    this.ownerTimeoutMs = Math.min(leaseMs / 4, timeoutMs);
    this.readWaitMs = checkNumber('readWaitMs', settings.readWaitMs ?? Math.max(1, leaseMs / 20), 1, Infinity);
    this.loadTimeoutMs = checkNumber('loadTimeoutMs', settings.loadTimeoutMs ?? timeoutMs, 1, Infinity);
    this.sweepGapMs = Math.min(Math.min(leaseMs, 10 * timeoutMs) / SWEEPS_PER_LEASE, this.readWaitMs / 16);
    this.patienceMs = this.readWaitMs - this.sweepGapMs;
    this.quietMs = Math.min(this.patienceMs, this.ownerTimeoutMs) / 3;
    this.maxEntries = Math.min(maxEntries ?? MAX_ENTRIES, MAX_ENTRIES);
    this.maxBytes =
      checkLimit('maxBytes', settings.maxBytes) ?? (maxEntries === undefined ? DEFAULT_MAX_BYTES : Infinity);
    this.policy = checkChoice('policy', settings.policy ?? 'adaptive', POLICIES);
    this.priorityWeight = checkNumber('priorityWeight', settings.priorityWeight ?? 20, 1);
    this.codec = valueCodec(codec, settings.classes);
    this.valueVersion =
      valueVersion === undefined ? undefined : checkText('valueVersion', valueVersion, MAX_TAG_LENGTH);
    this.refreshAheadMs = duration('refreshAheadMs');
    this.staleWhileRevalidateMs = duration('staleWhileRevalidateMs');
    this.staleIfErrorMs = duration('staleIfErrorMs');
    this.seed = checkNumber('seed', settings.seed ?? 1, Number.MIN_SAFE_INTEGER);
  }
}

function checkPeers(peers: readonly NodeId[]): NodeId[] {
  if (!Array.isArray(peers)) throw invalid('peers', 'an array of ids', peers);
  const ids = [...new Set(peers.map((id, index) => checkNodeId(`peers[${index}]`, id)))];
  if (ids.length <= MAX_MEMBERS) return ids;
  throw new CoveyError('TOO_LARGE', `peers has ${ids.length} members; the limit is ${MAX_MEMBERS}.`);
}
