import type { Catalog } from './catalog.js';
import type { Shelf } from './catalog-store.js';
import type { Contact } from './connectivity.js';
import type { MissCompensationSettings } from './inputs.js';
import type { Neighbours } from './neighbours.js';
import type { Scheduler } from './scheduler.js';

/** The state that the machine's procedures work on. */
export interface Parts {
  readonly settings: MissCompensationSettings;
  readonly scheduler: Scheduler;
  readonly shelf: Shelf;
  readonly catalog: Catalog;
  readonly contact: Contact;
  readonly neighbours: Neighbours;
  /** To be called when something was kept that the origin has yet to confirm. */
  readonly onHearsay: () => void;
  /** Where the content of files came from. */
  readonly counts: { localHits: number; originFetches: number; peerFetches: number };
}
