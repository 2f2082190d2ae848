import type { NodeId } from '../../../core/adapters.js';
import { checkBoolean, checkChoice, checkInteger, checkNumber, checkOptions } from '../../../core/arguments.js';
import { checkNodeId, checkTiming, type Timing } from '../../../core/settings.js';
import type { SiteLink } from './tree.js';

const DAY_MS = 86_400_000;

/** How closes of one file are put in order: by their stamps, or one at a time under a migrating privilege. */
export type CloseOrdering = 'latest-close' | 'serial';

/** The defaults are those of `createSiteServer`. */
export interface SiteServerSettings {
  readonly id: NodeId;
  /**
   * Which site servers can reach each other, and how far apart they are. Give each the same list; [] if it is alone.
   */
  readonly links: readonly SiteLink[];
  /**
   * The incarnation: a random whole number, drawn anew for each start, which is part of each stamp.
   * Default: the `run` of the `start` input, or 0. A server that may restart needs one or the other.
   */
  readonly run: number;
  /** The same at each site. Default 'latest-close'. */
  readonly ordering: CloseOrdering;
  /** Default 5,000. */
  readonly leaseMs: number;
  /** Default: three leases. */
  readonly timeoutMs: number;
  /** How long a removed file keeps its entry in the catalog, at least. Default: a day. */
  readonly keepRemovedMs: number;
  /** Whether to give `save` outputs, and to wait for a `loaded` input. Default false. */
  readonly durable: boolean;
}

/** The settings as they are given: those with a default may be left out. */
export type GivenServerSettings = Pick<SiteServerSettings, 'id' | 'links'> & Partial<SiteServerSettings>;

/** `SiteServerSettings`, checked and with their defaults. `Tree` checks the links. */
export interface ServerSettings extends Timing {
  readonly id: NodeId;
  readonly run: number | undefined;
  readonly ordering: CloseOrdering;
  readonly keepRemovedMs: number;
  readonly durable: boolean;
}

export function checkServerSettings(settings: GivenServerSettings): ServerSettings {
  checkOptions('SiteServer', settings, [
    'id',
    'links',
    'run',
    'ordering',
    'leaseMs',
    'timeoutMs',
    'keepRemovedMs',
    'durable',
  ]);
  return {
    ...checkTiming(settings),
    id: checkNodeId('id', settings.id),
    run: settings.run === undefined ? undefined : checkInteger('run', settings.run, 0),
    ordering: checkChoice('ordering', settings.ordering ?? 'latest-close', ['latest-close', 'serial']),
    keepRemovedMs: checkNumber('keepRemovedMs', settings.keepRemovedMs ?? DAY_MS, 0),
    durable: checkBoolean('durable', settings.durable ?? false),
  };
}
