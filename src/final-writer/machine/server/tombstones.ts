import type { InvariantCheck } from '../../../core/assert.js';
import { exists, type FileStamp, justBelow } from '../../version.js';
import type { Entry } from './catalog.js';
import type { ServerParts } from './parts.js';

/**
 * How many times within `keepRemovedMs` a server advances its own entry in the version vector, and looks for tombstones
 * to drop.
 */
const ROUNDS = 100;

/**
 * Drops the tombstones of removed files, once the version vector can do their job of keeping old copies from coming
 * back.
 */
export class Tombstones {
  readonly #parts: ServerParts;
  /** Entries without a file, by when they last changed. */
  readonly #since = new Map<Entry, number>();
  /**
   * The first stamp given out for each file that does not exist yet. It is kept until the file exists or the version
   * vector covers the stamp.
   */
  readonly #creating = new Map<string, FileStamp>();
  /** Each is kept until the version vector covers it and its path has no entry. */
  readonly #lastStamps = new Map<string, FileStamp>();
  #lastRound: FileStamp | undefined;

  constructor(parts: ServerParts) {
    this.#parts = parts;
  }

  note(entry: Entry): void {
    if (exists(entry.version)) {
      this.#since.delete(entry);
      this.#creating.delete(entry.path);
    } else this.#since.set(entry, this.#parts.step.now);
  }

  /** A close has been given its stamp. */
  onStamped(path: string, stamp: FileStamp): void {
    this.#lastStamps.set(path, stamp);
    if (!exists(this.#parts.catalog.get(path)?.version) && !this.#creating.has(path)) this.#creating.set(path, stamp);
  }

  /** The latest stamp that this incarnation gave to a close of the file. */
  lastStampOf(path: string): FileStamp | undefined {
    return this.#lastStamps.get(path);
  }

  /**
   * Advances the version vector one last time. Otherwise it would never cover this incarnation's latest files, and
   * their tombstones could never be dropped.
   *
   * It stops short of any new file that has its stamp and is still being saved. That file will be published to the next
   * incarnation, which would take a covered version that is not in its catalog for a removed one.
   */
  onStopping(): void {
    const { catalog, clock, neighbours } = this.#parts;
    if (!this.#lastRound) return;
    const [oldest] = this.#creating.values();
    catalog.progress.advance([oldest ? { ...oldest, time: oldest.time - 1 } : clock.next()]);
    neighbours.summarize();
  }

  /** Runs a round now, and from then on. */
  run(): void {
    const { catalog, clock, neighbours, settings, tree, step } = this.#parts;
    // The version vector lags by one round, which gives the closes that were stamped before it time to be published.
    if (this.#lastRound) {
      catalog.progress.advance([this.#lastRound]);
      neighbours.summarize();
    }
    for (const [path, stamp] of this.#creating) if (catalog.progress.covers(stamp)) this.#creating.delete(path);
    for (const [path, stamp] of this.#lastStamps) {
      if (!catalog.get(path) && catalog.progress.covers(stamp)) this.#lastStamps.delete(path);
    }
    this.#lastRound = clock.next();
    const reached = catalog.progress.reachedBy(tree.sites);
    for (const [entry, since] of this.#since) {
      if (step.now - since >= settings.keepRemovedMs) this.#collect(entry, reached);
    }
    step.after(Math.max(settings.keepRemovedMs / ROUNDS, 4 * settings.leaseMs), () => this.run());
  }

  checkInvariants(check: InvariantCheck): void {
    const { catalog } = this.#parts;
    for (const entry of catalog.entries()) {
      check.that(
        this.#since.has(entry) !== exists(entry.version),
        'an entry awaits collection just when its file does not exist',
        entry.path,
      );
    }
    for (const entry of this.#since.keys()) {
      check.that(catalog.get(entry.path) === entry, 'an entry that awaits collection is in the catalog', entry.path);
    }
  }

  #collect(entry: Entry, reached: number): void {
    const { catalog, clock, journal, neighbours, roster, tree } = this.#parts;
    const { path, version, privilege } = entry;
    if (privilege && privilege.holder !== tree.root) {
      if (catalog.privilegedSite(path) !== tree.self || !neighbours.informed) return;
      catalog.merge({ path, privilege: { stamp: clock.next(), holder: tree.root } });
      return;
    }
    // A site that has not been heard from since the removal may still bring an older write, which the tombstone must
    // beat.
    if (Math.max(version?.stamp.time ?? 0, privilege?.stamp.time ?? 0) > reached) return;
    // An ancestor may be a stand-in, whose stamp is of no real incarnation. The stamp that it was made from counts then.
    const isCovered = (stamp: FileStamp): boolean => [stamp, justBelow(stamp)].some((s) => catalog.progress.covers(s));
    if (version && !version.ancestors.every(isCovered)) return;
    this.#since.delete(entry);
    roster.forget(entry);
    catalog.forget(entry);
    journal.touch(path);
  }
}
