import type { Cancel } from '../../../core/adapters.js';
import type { InvariantCheck } from '../../../core/assert.js';
import { CoveyError, reasonOf, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { isWithin } from '../../../core/paths.js';
import type { FileInfo } from '../../../core/storage.js';
import { FETCHES_AT_ONCE, IDLE_TIMEOUTS, LOOKAHEAD_PIECES, MAX_FETCHES, MAX_PAUSED } from '../../limits.js';
import { mountOf } from '../mounts.js';
import type { EdgeWantedBytes } from './content.js';
import { Fetch, type FetchScheduler } from './fetch.js';
import type { EdgeParts } from './parts.js';

/** The share of `timeoutMs` for which a fetch waits to be described before it suspects stalled readers. */
const STALL_SHARE = 1 / 4;

/** The fetches of one mount that have a slot, and those that wait for one, oldest first. */
interface Slots {
  readonly path: string;
  readonly origin: string;
  readonly running: Set<Fetch>;
  readonly queued: Set<Fetch>;
}

/** An edge's fetches in progress. It decides which reads share one, and which fetches run. */
export class Fetches implements FetchScheduler {
  /** Ids name blobs, so they go on from the highest in the store. */
  lastId = 0;
  readonly #parts: EdgeParts;
  readonly #slots: readonly Slots[];
  readonly #byId = new Map<number, { readonly fetch: Fetch; readonly cancelStallTimer: Cancel }>();
  readonly #wholeByPath = new Map<string, Set<Fetch>>();
  /** The fetches that wait for their readers, the one that has waited longest first. */
  readonly #paused = new Map<Fetch, { readonly since: number; readonly cancelIdleTimer: Cancel }>();

  constructor(parts: EdgeParts) {
    this.#parts = parts;
    this.#slots = parts.settings.mounts.map((mount) => ({ ...mount, running: new Set(), queued: new Set() }));
  }

  get(id: number): Fetch | undefined {
    return this.#byId.get(id)?.fetch;
  }

  *all(): Generator<Fetch> {
    for (const { fetch } of this.#byId.values()) yield fetch;
  }

  /** A fetch of the whole file, if one is near `start` or is worth beginning. Throws OVERLOADED. */
  shared({ path, version, size }: FileInfo, start: number, end: number): Fetch | undefined {
    const { pieceBytes, maxBytes } = this.#parts.settings;
    for (const fetch of this.#wholeByPath.get(path) ?? []) {
      const isOfVersion = fetch.want.version === version || fetch.download.info?.version === version;
      if (isOfVersion && !fetch.isDisowned && fetch.covers(start)) return fetch;
    }
    const isWhole = start === 0 && end >= size;
    const isWorthKeeping = start <= LOOKAHEAD_PIECES * pieceBytes && size <= maxBytes;
    return isWhole || isWorthKeeping ? this.#begin({ path, version, start: 0, whole: true }, undefined) : undefined;
  }

  /** A fetch of just one read's range, which is not stored. Throws OVERLOADED. */
  private({ path, version }: FileInfo, start: number, end: number, read: CallId): Fetch {
    return this.#begin({ path, version, start, end: Number.isFinite(end) ? end : undefined, whole: false }, read);
  }

  prefetch(info: FileInfo): void {
    try {
      const fetch = this.shared(info, 0, Number.POSITIVE_INFINITY);
      if (fetch) fetch.prefetching = true;
    } catch (error) {
      this.#onPrefetchEnded(info.path, error);
    }
  }

  disown(directory: string): void {
    for (const fetch of this.all()) fetch.isDisowned ||= isWithin(fetch.want.path, directory);
  }

  releaseSlot(fetch: Fetch): void {
    const slots = mountOf(this.#slots, fetch.want.path);
    slots?.queued.delete(fetch);
    if (slots?.running.delete(fetch)) this.#fill(slots);
  }

  setPaused(fetch: Fetch, paused: boolean): void {
    if (!paused) {
      this.#paused.get(fetch)?.cancelIdleTimer();
      this.#paused.delete(fetch);
    } else if (!this.#paused.has(fetch)) {
      const { step, settings } = this.#parts;
      const [longest] = this.#paused.keys();
      if (this.#paused.size >= MAX_PAUSED) longest?.abandon();
      const cancelIdleTimer = step.after(IDLE_TIMEOUTS * settings.timeoutMs, () => fetch.abandon());
      this.#paused.set(fetch, { since: step.now, cancelIdleTimer });
    }
  }

  onEnded(fetch: Fetch, error: unknown): void {
    const { path } = fetch.want;
    this.#byId.get(fetch.id)?.cancelStallTimer();
    this.#byId.delete(fetch.id);
    const others = this.#wholeByPath.get(path);
    if (others?.delete(fetch) && others.size === 0) this.#wholeByPath.delete(path);
    this.setPaused(fetch, false);
    this.releaseSlot(fetch);
    if (fetch.prefetching) this.#onPrefetchEnded(path, error);
  }

  checkInvariants(check: InvariantCheck): void {
    for (const { path, running, queued } of this.#slots) {
      const isFull = running.size === FETCHES_AT_ONCE;
      const isRight = isFull || (running.size < FETCHES_AT_ONCE && queued.size === 0);
      check.that(isRight, 'a fetch is queued only while every slot of its mount is taken', path);
      for (const { phase, id } of running) {
        check.that(phase !== 'passing' && this.#byId.has(id), 'a slot is never held at the pace of a client', path);
      }
    }
    for (const fetch of this.all()) {
      const isRight = (fetch.download.phase === 'ready') === this.#paused.has(fetch);
      check.that(isRight, 'a source that is open is being read, or has an idle timer', fetch.want.path);
    }
  }

  #begin(want: Omit<EdgeWantedBytes, 'origin'>, read: CallId | undefined): Fetch {
    const { step, settings } = this.#parts;
    const { path } = want;
    const slots = mountOf(this.#slots, path);
    if (!slots) throw new CoveyError('NOT_FOUND', `this edge has no origin for ${show(path)}.`);
    if (this.#byId.size >= MAX_FETCHES) {
      throw new CoveyError('OVERLOADED', `this edge is already fetching ${MAX_FETCHES} files. Try again later.`);
    }
    const fetch = new Fetch(this.#parts, this, ++this.lastId, { ...want, origin: slots.origin });
    const cancelStallTimer = step.after(STALL_SHARE * settings.timeoutMs, () => {
      if (fetch.phase === 'opening') this.#abandonStalled(slots.origin);
    });
    this.#byId.set(fetch.id, { fetch, cancelStallTimer });
    if (want.whole) this.#wholeByPath.set(path, (this.#wholeByPath.get(path) ?? new Set<Fetch>()).add(fetch));
    step.emit({ type: 'begin-fetch', fetch: fetch.id, path, mount: slots.path, read });
    slots.queued.add(fetch);
    this.#fill(slots);
    return fetch;
  }

  #fill({ running, queued }: Slots): void {
    for (const fetch of queued) {
      if (running.size >= FETCHES_AT_ONCE) return;
      queued.delete(fetch);
      running.add(fetch);
      fetch.download.begin();
    }
  }

  /** An origin may have only a few connections, and readers that take nothing must not keep them from others. */
  #abandonStalled(origin: string): void {
    const { step, settings } = this.#parts;
    const before = step.now - (STALL_SHARE * settings.timeoutMs) / 2;
    for (const [fetch, { since }] of this.#paused) if (since <= before && fetch.want.origin === origin) fetch.abandon();
  }

  #onPrefetchEnded(path: string, error: unknown): void {
    const { step, prefetcher } = this.#parts;
    if (error) step.emit({ type: 'warning', message: `A prefetch failed: ${reasonOf(error)}` });
    prefetcher.onEnded(path);
  }
}
