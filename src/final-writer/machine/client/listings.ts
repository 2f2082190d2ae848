import type { Cancel } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { Message } from '../../messages.js';
import type { ClientStep } from './step.js';

interface Listing {
  readonly call: CallId;
  readonly path: string;
  readonly cancel: Cancel;
  entries: FileInfo[];
}

/** Asks the server what is in directories, and gathers the pages of each answer. */
export class Listings {
  readonly #step: ClientStep;
  readonly #listings = new Map<number, Listing>();

  constructor(step: ClientStep) {
    this.#step = step;
  }

  begin(call: CallId, path: string): void {
    const step = this.#step;
    const id = step.nextId();
    const cancel = step.ifSilent(() => {
      this.#listings.delete(id);
      step.reject(call, step.silence('list', path));
    });
    this.#listings.set(id, { call, path, cancel, entries: [] });
    step.tell({ type: 'list', path, id });
  }

  onReset(): void {
    for (const [id, listing] of this.#listings) {
      listing.entries = [];
      this.#step.tell({ type: 'list', path: listing.path, id });
    }
  }

  onPage({ id, entries, last }: Message<'listing'>): void {
    const listing = this.#listings.get(id);
    listing?.entries.push(...entries);
    if (!listing || !last) return;
    listing.cancel();
    this.#listings.delete(id);
    this.#step.resolve(listing.call, 'list', listing.entries);
  }
}
