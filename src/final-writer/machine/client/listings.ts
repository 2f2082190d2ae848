import type { Cancel } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { Message } from '../../messages.js';
import type { FinalWriterCommand } from './inputs.js';
import type { ClientStep } from './step.js';

interface Listing {
  readonly call: CallId;
  readonly request: Message<'list'>;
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

  begin({ call, path, only, all }: Extract<FinalWriterCommand, { type: 'list' }>): void {
    const step = this.#step;
    const id = step.nextId();
    const cancel = step.ifSilent(() => {
      this.#listings.delete(id);
      step.reject(call, step.silence('list', only ?? path));
    });
    const request = { type: 'list', path, id, only, all } as const;
    this.#listings.set(id, { call, request, cancel, entries: [] });
    step.tell(request);
  }

  onReset(): void {
    for (const listing of this.#listings.values()) {
      listing.entries = [];
      this.#step.tell(listing.request);
    }
  }

  onPage({ id, entries, last }: Message<'listing'>): void {
    const listing = this.#listings.get(id);
    listing?.entries.push(...entries);
    if (!listing || !last) return;
    listing.cancel();
    this.#listings.delete(id);
    // A server of an earlier release answers with the whole directory.
    const { only } = listing.request;
    const wanted = listing.entries.filter(({ path }) => only === undefined || path === only);
    this.#step.resolve(listing.call, 'list', wanted);
  }
}
