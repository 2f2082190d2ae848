import type { Tree } from './tree.js';
import type { Catalogue } from './catalog.js';
import type { HybridClock } from './hybrid-clock.js';
import type { Journal } from './journal.js';
import type { Neighbours } from './neighbours.js';
import type { Roster } from './roster.js';
import type { ServerTurn, SiteServerSettings } from './inputs.js';

/** The state of a site server, on which its searches, closes and tombstone collection all work. */
export interface ServerParts {
  readonly settings: SiteServerSettings;
  readonly turn: ServerTurn;
  readonly tree: Tree;
  readonly clock: HybridClock;
  readonly catalogue: Catalogue;
  readonly roster: Roster;
  readonly neighbours: Neighbours;
  readonly journal: Journal;
}
