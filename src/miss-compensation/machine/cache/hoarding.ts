import type { Cancel } from '../../../core/adapters.js';
import { encode } from '../../../core/encoding/fields.js';
import { CoveyError, hasCode, show } from '../../../core/errors.js';
import { IncompleteError } from '../../errors.js';
import { FILES_AT_ONCE, MAX_HOARDS } from '../../limits.js';
import { hoardsField, KEYS } from '../../records.js';
import { relist } from './listing.js';
import { CoalescedTask, KeyedMutex } from './locks.js';
import type { Parts } from './parts.js';
import type { Job, Procedure } from './scheduler.js';
import { UNHOARDED } from './space.js';
import { type Obstacle, renew, walk } from './walking.js';

const ADVICE: Record<Exclude<Obstacle, 'NOT_FOUND'>, string> = {
  TOO_LARGE: 'There is no room: raise maxBytes or the priority, free some disk space, or hoard less.',
  UNAVAILABLE: 'Neither the origin nor a reachable member has them. They are fetched when the origin is back.',
  FORBIDDEN: 'The origin refuses them, or their names are too long or not UTF-8.',
  CONFLICT: 'They kept changing while they were read. Try again.',
};

/**
 * Keeps the cache ready for a disconnection. It fetches hoards (the files and trees that the application wants offline)
 * and keeps them fresh, and it checks with the origin what came from members and bundles.
 */
export class Hoarding {
  /** Checks every copy and listing that came from a member or a bundle against the origin. */
  readonly checking: CoalescedTask;
  /** Brings every hoard up to date, highest priority first. */
  readonly walking: CoalescedTask;
  readonly #parts: Parts;
  /** Guards the table of hoards, which is one key of the store. */
  readonly #table = new KeyedMutex();
  #cancelWalk: Cancel | undefined;

  constructor(parts: Parts) {
    this.#parts = parts;
    this.checking = new CoalescedTask(parts.scheduler, () => this.#checkUnverified());
    this.walking = new CoalescedTask(parts.scheduler, () => this.#walkAll());
  }

  *hoard(path: string, priority: number, job: Job): Procedure<undefined> {
    const before = this.#parts.catalogStore.space.hoards.get(path);
    yield* this.#table.take('', this.#setPriority(path, priority));
    if (!this.#cancelWalk) this.#planWalk();
    yield* this.#parts.connectivity.probeBriefly();
    const leftOut = yield* walk(this.#parts, path, job);
    if (leftOut.get(path) === 'NOT_FOUND') {
      if (before === undefined) yield* this.unhoard(path);
      throw new CoveyError('NOT_FOUND', `there is no file or directory ${show(path)} to hoard.`);
    }
    yield* this.#dropOutdated(path);
    const obstacles = new Set(leftOut.values());
    const met = Object.entries(ADVICE).filter(([obstacle]) => obstacles.has(obstacle as Obstacle));
    if (!met[0]) return;
    const advice = met.map(([, text]) => text).join(' ');
    throw new IncompleteError(met[0][0] as Obstacle, `the hoard of ${show(path)}`, [...leftOut.keys()].sort(), advice);
  }

  unhoard(path: string): Procedure<undefined> {
    return this.#table.take('', this.#setPriority(path, undefined));
  }

  /**
   * Fetches at once the hoarded files that a listing has shown to be out of date. Their copies can no longer be served,
   * and the origin could be gone before the next walk.
   */
  afterListing(paths: readonly string[]): void {
    const { catalog, catalogStore, scheduler } = this.#parts;
    const outdated = paths.filter(
      (path) =>
        catalog.files.get(path)?.copy && !catalog.cleanCopy(path) && catalogStore.space.rankOf(path) !== UNHOARDED,
    );
    scheduler.spawn(this.#renewAll(outdated));
  }

  /** Fetches at once a hoarded file whose copy a `stat` has shown to be out of date, and so dropped. */
  afterStat(path: string): void {
    const { catalog, catalogStore, scheduler } = this.#parts;
    const lacking = !catalog.changed.has(path) && catalog.fileAt(path, 'clean') && !catalog.cleanCopy(path);
    if (lacking && catalogStore.space.rankOf(path) !== UNHOARDED) scheduler.spawn(renew(this.#parts, path));
  }

  *#setPriority(path: string, priority: number | undefined): Procedure<undefined> {
    const { catalogStore } = this.#parts;
    if (catalogStore.space.hoards.get(path) === priority) return;
    const hoards = new Map(catalogStore.space.hoards);
    if (priority === undefined) hoards.delete(path);
    else hoards.set(path, priority);
    if (hoards.size > MAX_HOARDS) {
      throw new CoveyError('TOO_LARGE', `${MAX_HOARDS} paths are hoarded already. Hoard their directories instead.`);
    }
    const table = [...hoards].map(([path, priority]) => ({ path, priority }));
    yield* catalogStore.saveSingle(KEYS.hoards, encode(hoardsField, table));
    catalogStore.space.setHoards(hoards);
  }

  *#walkAll(): Procedure {
    const { catalogStore, connectivity, scheduler } = this.#parts;
    this.#planWalk();
    for (const [path] of [...catalogStore.space.hoards].sort(([, a], [, b]) => b - a)) {
      if (!connectivity.connected) return;
      // A background walk stops when the origin is lost. It does not ask members for files that no call is waiting for.
      const job = {
        get cancelled(): boolean {
          return !connectivity.connected;
        },
      };
      try {
        yield* walk(this.#parts, path, job);
        yield* this.#dropOutdated(path);
      } catch (error) {
        if (!hasCode(error, 'FORBIDDEN')) scheduler.report({ error });
      }
    }
  }

  #planWalk(): void {
    const { scheduler, settings, catalogStore } = this.#parts;
    this.#cancelWalk?.();
    this.#cancelWalk = undefined;
    if (catalogStore.space.hoards.size === 0) return;
    this.#cancelWalk = scheduler.after(settings.hoardWalkMs, () => {
      this.checking.request();
      this.walking.request();
    });
  }

  /**
   * Drops the copies of files that are no longer at the origin. They would otherwise keep their room at the hoard's
   * priority.
   */
  #dropOutdated(root: string): Procedure {
    const { catalog } = this.#parts;
    const held = [...catalog.recordsBelow(root)].filter((path) => catalog.files.get(path)?.copy);
    return this.#renewAll(held.filter((path) => !catalog.factOn(path)?.file));
  }

  *#checkUnverified(): Procedure {
    const { catalog } = this.#parts;
    yield* this.#renewAll(catalog.unchecked);
    for (const { path, fromOrigin } of [...catalog.directories.values()]) {
      try {
        if (!fromOrigin) yield* relist(this.#parts, path);
      } catch (error) {
        if (!hasCode(error, 'FORBIDDEN')) throw error;
      }
    }
  }

  #renewAll(paths: Iterable<string>): Procedure {
    return this.#parts.scheduler.forEach(paths, FILES_AT_ONCE, (path) => renew(this.#parts, path));
  }
}
