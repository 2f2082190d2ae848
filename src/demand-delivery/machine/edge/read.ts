import type { InvariantCheck } from '../../../core/assert.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { FileInfo } from '../../../core/storage.js';
import type { EdgeCopy } from './content.js';
import { Fetch, type FetchReader } from './fetch.js';
import type { Fetches } from './fetches.js';
import type { EdgeParts } from './parts.js';
import { changedError } from './version-checks.js';

/** After this many places in a row that gave it nothing, a read stops sharing fetches. After twice as many it fails. */
const FRUITLESS_MOVES = 2;

type State =
  /** Waits for its fetch to describe the file. */
  | { readonly phase: 'opening' }
  /** The bytes up to `until` are being given to the reader. */
  | { readonly phase: 'delivering'; readonly until: number; readonly holdLast: boolean }
  /** The origin is asked whether the bytes that the reader has taken are still of the right version. */
  | { readonly phase: 'rechecking' }
  /** The check has passed, and the chunk that was kept back is being given to the reader. */
  | { readonly phase: 'releasing' }
  /** The reader has every byte. Its body ends once the file is stored, so that a read that follows is a hit. */
  | { readonly phase: 'finishing' }
  | { readonly phase: 'over' };

export interface ReadRequest {
  readonly type: 'read' | 'open' | 'relay';
  readonly call: CallId;
  readonly path: string;
  readonly start: number;
  readonly end: number;
  readonly sink?: (bytes: Uint8Array) => void;
}

/**
 * One read of one version of a file. Its place is the copy or the fetch that it draws on. It pins nothing: if the copy is
 * evicted or the fetch leaves it behind, it moves to wherever the rest of that version can be had. So a client that
 * stalls costs the others no room and no time. A `relay` does not move: the edge that it serves finds the next source.
 */
export class Read implements FetchReader {
  offset: number;
  place: EdgeCopy | Fetch | undefined;
  readonly request: ReadRequest;
  readonly #parts: EdgeParts;
  readonly #fetches: Fetches;
  readonly #onOver: () => void;
  #state: State = { phase: 'opening' };
  /** The file as the first place described it. */
  #info: FileInfo | undefined;
  /** The offset at which the read came to its place. */
  #arrivedAt: number;
  /** The offset up to which a version check has covered what the reader took. */
  #checked = 0;
  #fruitless = 0;

  constructor(parts: EdgeParts, fetches: Fetches, request: ReadRequest, onOver: () => void) {
    this.#parts = parts;
    this.#fetches = fetches;
    this.request = request;
    this.#onOver = onOver;
    this.offset = request.start;
    this.#arrivedAt = request.start;
  }

  /** Goes to a stored copy, or else to a shared fetch, or else to a fetch of its own. */
  findPlace(file: FileInfo): void {
    const { index, step } = this.#parts;
    const { end, call } = this.request;
    let place: EdgeCopy | Fetch | undefined = index.find(step.now, file.path, file.version, 'client');
    try {
      if (this.#fruitless < FRUITLESS_MOVES) place ??= this.#fetches.shared(file, this.offset, end);
      place ??= this.#fetches.private(file, this.offset, end, call);
    } catch (error) {
      this.#fail(error);
      return;
    }
    this.enter(place);
  }

  enter(place: EdgeCopy | Fetch): void {
    this.place = place;
    this.#arrivedAt = this.offset;
    this.#state = { phase: 'opening' };
    if (this.request.type !== 'relay') this.#parts.index.onReadBegan(place.id, this.request.path);
    if (place instanceof Fetch) place.readers.add(this);
    const info = place instanceof Fetch ? place.download.info : place.info;
    if (info) this.onDescribed(info);
  }

  /** The first place may have a newer version than the tree lists. Every later one must have the same as the first. */
  onDescribed(info: FileInfo | undefined): void {
    const { type, call, path } = this.request;
    if (this.#state.phase !== 'opening') return;
    if (!this.#info) {
      this.#info = info;
      if (type !== 'read') this.#parts.step.resolve(call, type, info && { ...info });
    } else if (info?.version !== this.#info.version || info.size !== this.#info.size) {
      this.#fail(changedError(path));
      return;
    }
    if (info) this.#proceed();
    else this.#finish();
  }

  onFetchEnded(error: unknown): void {
    const { phase } = this.#state;
    if (phase === 'finishing') this.#finish();
    else if (error && (phase === 'opening' || phase === 'delivering')) this.#fail(error);
  }

  onDelivered(offset: number, error: unknown): void {
    const state = this.#state;
    if (state.phase === 'releasing') {
      this.#finish();
      return;
    }
    if (state.phase !== 'delivering') return;
    const { place } = this;
    this.offset = Math.max(this.offset, Math.min(offset, state.until));
    if (error !== undefined) this.#onStoreError(error);
    if (this.offset < state.until) {
      // A piece that has left the buffer may be in the store by now.
      const isInStore = error === undefined && place instanceof Fetch && place.locate(this.offset)?.digest;
      if (isInStore) this.#proceed();
      else this.#move();
      return;
    }
    if (!state.holdLast) {
      this.#proceed();
      return;
    }
    this.#verifyThen(() => {
      this.#state = { phase: 'releasing' };
      this.#parts.step.emit({ type: 'release-chunk', read: this.request.call, end: this.offset });
    });
  }

  /** Ends the read without settling its call. */
  cancel(): void {
    this.#end(undefined);
  }

  checkInvariants(check: InvariantCheck): void {
    const { place } = this;
    const { phase } = this.#state;
    const { path } = this.request;
    const info = place instanceof Fetch ? place.download.info : place?.info;
    const isOfVersion = info?.version === this.#info?.version && info?.size === this.#info?.size;
    check.that(phase === 'opening' || isOfVersion, 'a read draws only on the version that it announced', path);
    const isComplete = phase === 'releasing' || phase === 'finishing';
    check.that(!isComplete || this.#isVerified, 'a read is completed only by verified bytes', path);
    if (this.#state.phase === 'delivering' && !this.#state.holdLast && place instanceof Fetch) {
      const { until } = this.#state;
      const { verified, end } = place.download;
      const isSafe = until < this.request.end || until <= verified || until === end;
      check.that(isSafe, 'the end of a range is kept back until it is verified', path);
    }
    const waitsFor = phase === 'opening' ? 'opening' : phase === 'finishing' ? 'committing' : undefined;
    const isStuck = waitsFor && !(place instanceof Fetch && place.phase === waitsFor && place.readers.has(this));
    check.that(!isStuck, 'a read waits only for a fetch that will wake it', path);
  }

  /** Whether all that the reader has taken from its place is known to be of the right version. */
  get #isVerified(): boolean {
    const { place } = this;
    return (
      !(place instanceof Fetch) || this.offset <= Math.max(place.download.verified, this.#arrivedAt, this.#checked)
    );
  }

  /** Delivers the rest from a copy, or the next piece from a fetch. */
  #proceed(): void {
    const { step, settings } = this.#parts;
    const { place, offset: start } = this;
    const { call: read, sink } = this.request;
    const end = Math.min(this.request.end, this.#info?.size ?? 0);
    if (!place || start >= end) {
      if (place instanceof Fetch && place.phase === 'committing') this.#state = { phase: 'finishing' };
      else this.#finish();
    } else if (place instanceof Fetch) {
      const location = place.locate(start);
      if (!location) {
        this.#move();
        return;
      }
      const until = Math.min(end, start - (start % settings.pieceBytes) + settings.pieceBytes);
      // The download's own last bytes are never visible before they are verified. A range that ends earlier may be.
      const holdLast = until === end && end > place.download.verified && end < place.download.end;
      this.#state = { phase: 'delivering', until, holdLast };
      step.emit({ type: 'deliver-piece', read, fetch: place.id, start, end: until, ...location, holdLast, sink });
      place.onReady();
    } else {
      this.#state = { phase: 'delivering', until: end, holdLast: false };
      step.emit({ type: 'deliver-copy', read, copy: place, start, end, sink });
    }
  }

  #onStoreError(error: unknown): void {
    const { index, step } = this.#parts;
    const { place } = this;
    const { path } = this.request;
    if (place instanceof Fetch) {
      place.onDamaged(error);
      return;
    }
    // A copy that was evicted under its reader is not damaged.
    if (!place || index.get(path)?.copy !== place) return;
    const message = `The stored copy of ${show(path)} cannot be read, and is fetched again: ${reasonOf(error)}`;
    step.emit({ type: 'warning', message });
    index.spoil(place.id, path);
  }

  /** The place no longer has the bytes at `offset`. */
  #move(): void {
    const info = this.#info;
    if (!info || this.request.type === 'relay') {
      this.#fail(goneError());
      return;
    }
    this.#fruitless = this.offset > this.#arrivedAt ? 0 : this.#fruitless + 1;
    if (this.#fruitless > 2 * FRUITLESS_MOVES) {
      const message = `this edge is too busy to finish ${show(info.path)}. Try again later.`;
      this.#fail(new CoveyError('OVERLOADED', message));
      return;
    }
    this.#verifyThen(() => {
      this.#leave();
      this.findPlace(info);
    });
  }

  #verifyThen(next: () => void): void {
    const { place } = this;
    if (this.#isVerified || !this.#info || !(place instanceof Fetch)) {
      next();
      return;
    }
    this.#state = { phase: 'rechecking' };
    this.#parts.versionChecks.check(place.want, this.#info, { read: this.request.call }, (error) => {
      if (this.#state.phase !== 'rechecking') return;
      if (error) return this.#fail(error);
      this.#checked = this.offset;
      next();
    });
  }

  #leave(): void {
    const { place } = this;
    this.place = undefined;
    if (place instanceof Fetch) place.detach(this);
    if (place && this.request.type !== 'relay') this.#parts.index.onReadEnded(place.id);
  }

  #finish(): void {
    const { type, call } = this.request;
    this.#end(undefined);
    if (type === 'read') this.#parts.step.resolve(call, type, this.#info && { ...this.#info });
  }

  #fail(error: unknown): void {
    const { type, call } = this.request;
    this.#end({ error });
    if (type === 'read' || !this.#info) this.#parts.step.reject(call, error);
  }

  #end(failure: { error: unknown } | undefined): void {
    this.#state = { phase: 'over' };
    this.#onOver();
    this.#parts.step.emit({ type: 'end-read', read: this.request.call, ...(failure && { failure }) });
    this.#leave();
  }
}

export function goneError(): CoveyError {
  return new CoveyError('UNAVAILABLE', 'those bytes are not here.');
}
