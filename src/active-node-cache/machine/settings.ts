import {
  checkBoolean,
  checkChoice,
  checkFunction,
  checkInteger,
  checkLimit,
  checkMethods,
  checkNumber,
  checkOptions,
  invalid,
} from '../../core/arguments.js';
import type { CallId } from '../../core/inputs.js';
import type { NodeId } from '../../core/peer.js';
import { checkNodeId, checkTiming } from '../../core/settings.js';
import { DEFAULT_MAX_BYTES, DEFAULT_MAX_ENTRIES } from '../limits.js';
import type { PathProtocol } from './path-protocol.js';
import type { Tuning } from './tuning.js';

/** The settings of an `ActiveNodeCache`. Those that `createActiveNode` also takes have the same meaning and default. */
export interface ActiveNodeCacheSettings<Request, Reply> {
  readonly id: NodeId;
  readonly protocol: PathProtocol<Request, Reply>;
  /** When this incarnation of the node began. Strict updates wait until a lease later. Default: at its first step. */
  readonly startedAt: number;
  /** Default 5,000. */
  readonly leaseMs: number;
  /** Default: three leases. */
  readonly timeoutMs: number;
  /** Whether something answers this machine's `serve` outputs. Default false. */
  readonly hasServer?: boolean;
  /** Default: go directly to the server. */
  readonly nextHop?: (server: NodeId) => NodeId;
  /** Default 'adaptive'. */
  readonly tuning?: Tuning;
  /** Default 'strict'. */
  readonly freshness?: 'strict' | 'eventual';
  /** Default: `timeoutMs`. */
  readonly doubtMs?: number;
  /** Default 10,000. */
  readonly maxEntries?: number;
  /** Default 64 MiB. */
  readonly maxBytes?: number;
  /**
   * Wraps each use of `protocol` and `nextHop`, so that a driver can restore the async context of the call that it is for.
   * `call` is undefined for work that serves several calls, or a neighbour. It must run `work` at once, which is all that
   * the default does.
   */
  readonly runFor?: <T>(call: CallId | undefined, work: () => T) => T;
}

/** The settings as they are given: those with a default may be left out. */
export type GivenSettings<Request, Reply> = Pick<ActiveNodeCacheSettings<Request, Reply>, 'id' | 'protocol'> &
  Partial<ActiveNodeCacheSettings<Request, Reply>>;

/** The settings, checked and with their defaults. `startedAt` gets its default only when the first step comes. */
export type CheckedSettings<Request, Reply> = Required<Omit<ActiveNodeCacheSettings<Request, Reply>, 'startedAt'>> & {
  readonly startedAt: number | undefined;
};

/** The settings that `createActiveNode` passes on as they are. */
export const PROTOCOL_SETTINGS = ['protocol', 'nextHop', 'tuning', 'freshness', 'doubtMs', 'maxEntries', 'maxBytes'];
const SETTINGS = ['id', 'startedAt', 'leaseMs', 'timeoutMs', 'hasServer', 'runFor', ...PROTOCOL_SETTINGS];

export function checkSettings<Request, Reply>(
  settings: GivenSettings<Request, Reply>,
): CheckedSettings<Request, Reply> {
  checkOptions('ActiveNodeCache', settings, SETTINGS);
  const timing = checkTiming(settings);
  const {
    startedAt,
    hasServer = false,
    nextHop = (server: NodeId): NodeId => server,
    tuning = 'adaptive',
    freshness = 'strict',
    doubtMs = timing.timeoutMs,
    maxEntries = DEFAULT_MAX_ENTRIES,
    maxBytes = DEFAULT_MAX_BYTES,
    runFor = <T>(_call: CallId | undefined, work: () => T): T => work(),
  } = settings;
  return {
    ...timing,
    id: checkNodeId('id', settings.id),
    protocol: checkProtocol(settings.protocol),
    startedAt: startedAt === undefined ? undefined : checkNumber('startedAt', startedAt, Number.NEGATIVE_INFINITY),
    hasServer: checkBoolean('hasServer', hasServer),
    nextHop: checkFunction('nextHop', nextHop),
    tuning: checkTuning(tuning),
    freshness: checkChoice('freshness', freshness, ['strict', 'eventual']),
    doubtMs: checkNumber('doubtMs', doubtMs, 0),
    maxEntries: checkLimit('maxEntries', maxEntries),
    maxBytes: checkLimit('maxBytes', maxBytes),
    runFor: checkFunction('runFor', runFor),
  };
}

function checkProtocol<Request, Reply>(protocol: PathProtocol<Request, Reply>): PathProtocol<Request, Reply> {
  checkMethods('protocol', protocol, ['reads', 'changes', 'lifetimeMs']);
  for (const method of ['outcome', 'dependsOn', 'adapt'] as const) {
    if (protocol[method] !== undefined) checkFunction(`protocol.${method}`, protocol[method]);
  }
  return protocol;
}

function checkTuning(tuning: Tuning): Tuning {
  if (tuning === 'adaptive') return tuning;
  if (typeof tuning !== 'object') throw invalid('tuning', '"adaptive" or { hitsToSpread, spread }', tuning);
  checkOptions('tuning', tuning, ['hitsToSpread', 'spread']);
  return {
    hitsToSpread: checkInteger('tuning.hitsToSpread', tuning.hitsToSpread, 0),
    spread: checkInteger('tuning.spread', tuning.spread, 0),
  };
}
