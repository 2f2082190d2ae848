import type { FileInfo } from '../../../core/storage.js';
import type { DirectoryStep } from './outputs.js';

/** What came of listing a directory. */
export type Listing = readonly FileInfo[] | 'not-found' | 'forbidden' | 'failed';

export interface ListingRequest {
  readonly path: string;
  readonly mount: string;
  /** A refusal or "not found" is expected, and worth no warning. */
  readonly quiet: boolean;
  next(listing: Listing, reason: string | undefined): void;
}

/**
 * The listings that have been asked for. Those of one directory run in turn. Otherwise a walk's listing could begin, a
 * file be added, a recheck find it, and the walk's older answer then arrive and remove it.
 */
export class Listings {
  readonly #step: DirectoryStep;
  readonly #byPath = new Map<string, ListingRequest[]>();

  constructor(step: DirectoryStep) {
    this.#step = step;
  }

  request(request: ListingRequest): void {
    const queue = this.#byPath.get(request.path) ?? [];
    this.#byPath.set(request.path, queue);
    if (queue.push(request) === 1) this.#begin(request);
  }

  onListed(path: string, listing: Listing, reason: string | undefined): void {
    const queue = this.#byPath.get(path) ?? [];
    const answered = queue.shift();
    if (queue[0]) this.#begin(queue[0]);
    else this.#byPath.delete(path);
    answered?.next(listing, reason);
  }

  #begin({ path, mount, quiet }: ListingRequest): void {
    this.#step.emit({ type: 'list', path, mount, ...(quiet && { quiet }) });
  }
}
