import { checkRange } from '../../../core/blobs.js';
import type { CallId } from '../../../core/inputs.js';
import { checkPath } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { mountConflict } from './admission.js';
import { locate } from './catalog.js';
import type { Fetches } from './fetches.js';
import type { EdgeInput } from './inputs.js';
import type { EdgeParts } from './parts.js';
import { goneError, Read, type ReadRequest } from './read.js';

/** An edge's reads in progress, by the ids of the calls that began them. */
export class Reads {
  hits = 0;
  misses = 0;
  readonly #parts: EdgeParts;
  readonly #fetches: Fetches;
  readonly #byId = new Map<CallId, Read>();
  /** The calls that wait to learn what is at their path. */
  readonly #locating = new Set<CallId>();

  constructor(parts: EdgeParts, fetches: Fetches) {
    this.#parts = parts;
    this.#fetches = fetches;
  }

  get(id: CallId): Read | undefined {
    return this.#byId.get(id);
  }

  all(): Iterable<Read> {
    return this.#byId.values();
  }

  onRead(input: Extract<EdgeInput, { type: 'read' | 'open' }>): void {
    const { type, call, path, sink } = input;
    let request: ReadRequest;
    try {
      request = { type, call, path: checkPath(path), ...checkRange(input), sink };
    } catch (error) {
      this.#parts.step.reject(call, error);
      return;
    }
    this.#parts.readiness.wait(call, () => this.#begin(request));
  }

  onRelay(call: CallId, id: number, start: number): void {
    const fetch = this.#fetches.get(id);
    if (!fetch?.covers(start)) {
      this.#parts.step.reject(call, goneError());
      return;
    }
    this.#add({ type: 'relay', call, path: fetch.want.path, start, end: Number.POSITIVE_INFINITY }).enter(fetch);
  }

  cancel(call: CallId): void {
    this.#locating.delete(call);
    this.#byId.get(call)?.cancel();
  }

  #begin(request: ReadRequest): void {
    const { call, path } = request;
    this.#locating.add(call);
    locate(this.#parts, path, 'version', {
      resolve: (info) => this.#locating.delete(call) && this.#onLocated(request, info),
      reject: (error) => this.#locating.delete(call) && this.#parts.step.reject(call, error),
    });
  }

  #onLocated(request: ReadRequest, listed: FileInfo | undefined): void {
    const { step, index } = this.#parts;
    const { type, call, path } = request;
    if (listed?.kind !== 'file') {
      step.resolve(call, type, undefined);
      return;
    }
    const conflict = mountConflict(this.#parts, path);
    if (conflict) {
      step.reject(call, conflict);
      return;
    }
    if (index.find(step.now, path, listed.version, 'client')) this.hits++;
    else this.misses++;
    this.#add(request).findPlace(listed);
  }

  #add(request: ReadRequest): Read {
    const read = new Read(this.#parts, this.#fetches, request, () => this.#byId.delete(request.call));
    this.#byId.set(request.call, read);
    return read;
  }
}
