import type { Catalog } from './catalog.js';
import type { HybridClock } from './hybrid-clock.js';
import type { Journal } from './journal.js';
import type { Neighbours } from './neighbours.js';
import type { Roster } from './roster.js';
import type { ServerSettings } from './settings.js';
import type { ServerStep } from './step.js';
import type { Tree } from './tree.js';

/** The state of a site server, on which its searches, closes and tombstone collection all work. */
export interface ServerParts {
  readonly settings: ServerSettings;
  readonly step: ServerStep;
  readonly tree: Tree;
  readonly clock: HybridClock;
  readonly catalog: Catalog;
  readonly roster: Roster;
  readonly neighbours: Neighbours;
  readonly journal: Journal;
}
