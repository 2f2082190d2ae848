import {
  checkBoolean,
  checkChoice,
  checkInteger,
  checkLimit,
  checkNumber,
  checkOptions,
  checkText,
  invalid,
} from '../../../core/arguments.js';
import { checkPath, MAX_PATH_LENGTH } from '../../../core/paths.js';
import type { NodeId } from '../../../core/peer.js';
import { checkNodeId, checkTiming } from '../../../core/settings.js';
import { DEFAULT_MEMORY_BYTES, MAX_KNOWN_NAMES } from '../../limits.js';

const DEFAULT_HOARD_WALK_MS = 600_000;

/** The settings of a `MissCompensation`. Its constructor needs only `id` and `origin`. */
export interface MissCompensationSettings {
  readonly id: NodeId;
  /** The origin's id. Only caches of the same origin help each other. */
  readonly origin: string;
  /** Whether the origin takes changes. If not, the change log is never sent. Default: true. */
  readonly writable: boolean;
  /** Where the members meet. Default: none, so the cache neither asks nor answers anyone. */
  readonly sessionServer: NodeId | undefined;
  /** The files and trees that other members may read. Default `['/']`. */
  readonly share: readonly string[];
  /** Bounds the content in the store. Default 256 MiB. */
  readonly maxBytes: number;
  /** Bounds the names in records and listings. Beyond it, the oldest are forgotten. Default 1,000,000. */
  readonly maxKnownNames: number;
  /** Default 5,000. */
  readonly leaseMs: number;
  /** Default: three leases. */
  readonly timeoutMs: number;
  /** How often hoards are brought up to date. Default: ten minutes. */
  readonly hoardWalkMs: number;
  /** See `OfflineCacheOptions`. Default `resend`. */
  readonly newFileInDoubt: 'resend' | 'conflict';
  /** Begins the names of new blobs. If the store already has such names, the machine adds a number. Default `run`. */
  readonly run: string;
  /** See `OfflineCacheOptions`. Default `unreachable`. */
  readonly vanishedTree?: 'unreachable' | 'removed';
  /** Whether a `probe` task gives the origin's `treeId`. Default false. */
  readonly hasTreeId?: boolean;
  /** Whether a `remove` task may name a directory. Default false. */
  readonly removesDirectories?: boolean;
  /** Whether to save twice each record that the origin could not replace, in case one is damaged. Default false. */
  readonly keepsSpares?: boolean;
}

const SETTINGS: readonly (keyof MissCompensationSettings)[] = [
  'id',
  'origin',
  'writable',
  'sessionServer',
  'share',
  'maxBytes',
  'maxKnownNames',
  'leaseMs',
  'timeoutMs',
  'hoardWalkMs',
  'newFileInDoubt',
  'run',
  'vanishedTree',
  'hasTreeId',
  'removesDirectories',
  'keepsSpares',
];

/** Checks the settings of a bare machine or of a facade, and fills in the defaults. */
export function checkSettings(settings: Partial<MissCompensationSettings>): MissCompensationSettings {
  checkOptions('MissCompensation', settings, SETTINGS);
  const { sessionServer } = settings;
  return {
    ...checkTiming(settings),
    id: checkNodeId('id', settings.id),
    origin: checkText('origin', settings.origin, MAX_PATH_LENGTH),
    writable: checkBoolean('writable', settings.writable ?? true),
    sessionServer: sessionServer === undefined ? undefined : checkNodeId('sessionServer', sessionServer),
    share: checkPaths('share', settings.share ?? ['/']),
    maxBytes: checkLimit('maxBytes', settings.maxBytes ?? DEFAULT_MEMORY_BYTES),
    maxKnownNames: checkInteger('maxKnownNames', settings.maxKnownNames ?? MAX_KNOWN_NAMES, 1),
    hoardWalkMs: checkNumber('hoardWalkMs', settings.hoardWalkMs ?? DEFAULT_HOARD_WALK_MS, 1),
    newFileInDoubt: checkChoice('newFileInDoubt', settings.newFileInDoubt ?? 'resend', ['resend', 'conflict']),
    run: checkText('run', settings.run ?? 'run', MAX_PATH_LENGTH),
    vanishedTree: checkChoice('vanishedTree', settings.vanishedTree ?? 'unreachable', ['unreachable', 'removed']),
    hasTreeId: checkBoolean('hasTreeId', settings.hasTreeId ?? false),
    removesDirectories: checkBoolean('removesDirectories', settings.removesDirectories ?? false),
    keepsSpares: checkBoolean('keepsSpares', settings.keepsSpares ?? false),
  };
}

export function checkPaths(name: string, paths: readonly string[]): string[] {
  if (!Array.isArray(paths)) throw invalid(name, 'an array of paths', paths);
  return paths.map((path) => checkPath(path, `each of ${name}`));
}

/** How long the cache waits for something that it can do without, such as a better offer or the result of a probe. */
export function softTimeoutMs({ leaseMs, timeoutMs }: MissCompensationSettings): number {
  return Math.min(timeoutMs, leaseMs / 5);
}
