import type { NodeId } from '../../../core/adapters.js';
import { checkBoolean, checkInteger, checkNumber, checkOptions } from '../../../core/arguments.js';
import { checkNodeId, checkTiming, type Timing } from '../../../core/settings.js';
import { DEFAULT_CACHE_BYTES, MAX_COPIES } from '../../limits.js';

/** The defaults are those of `createFileClient`. */
export interface FinalWriterSettings {
  /** The id of this site's server. */
  readonly server: NodeId;
  /**
   * The incarnation: a random whole number, drawn anew for each start, from which the client counts its request ids.
   * Default: the `run` of the `start` input, or 0. A client that may restart needs one or the other.
   */
  readonly run: number;
  /** Default 5,000. */
  readonly leaseMs: number;
  /** Default: three leases. */
  readonly timeoutMs: number;
  /** Above this, files that other clients also have are evicted. Default 256 MiB. */
  readonly maxBytes: number;
  /** How many clients, this one among them, save each write before it is committed. Default 1. */
  readonly copies: number;
  /**
   * Whether a write that lost is kept until `resolve-conflict`, as `createFileClient` does. By default it is only
   * reported, in a `discard` output.
   */
  readonly keepConflicts?: boolean;
}

/** The settings as they are given: those with a default may be left out. */
export type GivenClientSettings = Pick<FinalWriterSettings, 'server'> & Partial<FinalWriterSettings>;

/** `FinalWriterSettings`, checked and with their defaults. */
export interface ClientSettings extends Timing {
  readonly server: NodeId;
  readonly run: number | undefined;
  readonly maxBytes: number;
  readonly copies: number;
  readonly keepConflicts: boolean;
}

export function checkClientSettings(settings: GivenClientSettings): ClientSettings {
  checkOptions('FinalWriter', settings, [
    'server',
    'run',
    'leaseMs',
    'timeoutMs',
    'maxBytes',
    'copies',
    'keepConflicts',
  ]);
  return {
    ...checkTiming(settings),
    server: checkNodeId('server', settings.server),
    run: settings.run === undefined ? undefined : checkInteger('run', settings.run, 0),
    maxBytes: checkNumber('maxBytes', settings.maxBytes ?? DEFAULT_CACHE_BYTES, 0, Number.POSITIVE_INFINITY),
    copies: checkInteger('copies', settings.copies ?? 1, 1, MAX_COPIES),
    keepConflicts: checkBoolean('keepConflicts', settings.keepConflicts ?? false),
  };
}
