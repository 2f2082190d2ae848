import type { Catalog } from './catalog.js';
import type { CatalogStore } from './catalog-store.js';
import type { Connectivity } from './connectivity.js';
import type { Loading } from './loading.js';
import type { Neighbours } from './neighbours.js';
import type { Scheduler } from './scheduler.js';
import type { MissCompensationSettings } from './settings.js';
import type { TreeWatch } from './tree-watch.js';

/** The state that the machine's procedures work on. */
export interface Parts {
  readonly settings: MissCompensationSettings;
  readonly scheduler: Scheduler;
  readonly catalogStore: CatalogStore;
  readonly catalog: Catalog;
  readonly connectivity: Connectivity;
  readonly neighbours: Neighbours;
  readonly tree: TreeWatch;
  readonly loaded: Loading;
  /** Call it after keeping a copy or a listing that came from a member or a bundle. */
  readonly onUnverified: () => void;
  /** Where the content of files came from. */
  readonly counts: { localHits: number; originFetches: number; peerFetches: number };
}
