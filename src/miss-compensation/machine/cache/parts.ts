import type { Catalog } from './catalog.js';
import type { CatalogStore } from './catalog-store.js';
import type { Connectivity } from './connectivity.js';
import type { MissCompensationSettings } from './inputs.js';
import type { Neighbours } from './neighbours.js';
import type { Scheduler } from './scheduler.js';

/** The state that the machine's procedures work on. */
export interface Parts {
  readonly settings: MissCompensationSettings;
  readonly scheduler: Scheduler;
  readonly catalogStore: CatalogStore;
  readonly catalog: Catalog;
  readonly connectivity: Connectivity;
  readonly neighbours: Neighbours;
  /** To be called when something was kept that the origin has yet to confirm. */
  readonly onUnverified: () => void;
  /** Where the content of files came from. */
  readonly counts: { localHits: number; originFetches: number; peerFetches: number };
}
