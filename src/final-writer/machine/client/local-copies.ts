import type { InvariantCheck } from '../../../core/assert.js';
import { MAX_REMEMBERED_FILES } from '../../limits.js';
import type { FileCopyRole } from '../../messages.js';
import {
  compareStamps,
  compareVersions,
  exists,
  type FileStamp,
  type FileVersion,
  isLoss,
  isStandIn,
} from '../../version.js';
import { filledPagesOf } from '../pages.js';
import { CollectedTombstones } from './collected-tombstones.js';
import type { FileCopy } from './inputs.js';
import type { ClientStep } from './step.js';

export interface Copy extends FileCopy {
  role: FileCopyRole;
  provisional: boolean;
  inherited?: boolean | undefined;
  supersededBy?: FileVersion | undefined;
  /** The highest role that another client has asked this one to hold the copy in, since this was last cleared. */
  promised: FileCopyRole;
  /**
   * The server has yet to accept or refuse this version. Until it does, the copy is kept even if a newer one appears.
   */
  closing: boolean;
  /** The client has not heard that this version was published, so it serves the copy to nobody. */
  draft: boolean;
  /**
   * The id of the probe that is asking whether another client has the file, so that this copy can be dropped. Meanwhile
   * the client answers no other client's probe with this copy.
   */
  probe: number | undefined;
  /** This client owes the `superseded` event about the copy, and its last attempt to load the content failed. */
  reportFailed?: boolean;
}

interface HeldFile {
  /** The newest version that the client has heard of. Each fetch tells the server of it, so no read goes backwards. */
  known: FileVersion | undefined;
  /** The server has promised an invalidation when `known` is outdated. The promise counts only under a lease. */
  fresh: boolean;
  readonly copies: Set<Copy>;
}

const KEY_RADIX = 36;
const RANK: Record<FileCopyRole, number> = { reader: 0, backup: 1, author: 2 };

export function higherRole(a: FileCopyRole, b: FileCopyRole): FileCopyRole {
  return RANK[a] >= RANK[b] ? a : b;
}

/** How `LocalCopies` tells the other parts of what it has done. */
interface Listeners {
  /** The client has heard of a newer version of the file. */
  onNewer(path: string): void;
  /** The client has begun or ceased to keep the copy, or keeps it in another way. */
  onKeeping(copy: Copy): void;
}

/** What a client has in its store, and what it knows of those files. */
export class LocalCopies {
  readonly all = new Set<Copy>();
  /** The copies that may be evicted, least recently used first. */
  readonly cached = new Set<Copy>();
  readonly collected: CollectedTombstones;
  readonly #step: ClientStep;
  readonly #files = new Map<string, HeldFile>();
  /** The files of which the client has no copy but still remembers `known`, in the order in which they became so. */
  readonly #remembered = new Set<string>();
  readonly #listeners: Listeners;
  bytes = 0;

  constructor(step: ClientStep, listeners: Listeners) {
    this.#step = step;
    this.#listeners = listeners;
    this.collected = new CollectedTombstones(step);
  }

  known(path: string): FileVersion | undefined {
    return this.#files.get(path)?.known;
  }

  /** The published copy that has exactly this version. */
  find(path: string, version: FileVersion | undefined): Copy | undefined {
    return this.#published(path).find((copy) => compareVersions(copy.version, version) === 0);
  }

  /** The copy of this version that the server has decided on, even if it is a write that lost. Of two, the better. */
  decided(path: string, stamp: FileStamp): Copy | undefined {
    return [...(this.#files.get(path)?.copies ?? [])]
      .filter((copy) => !copy.closing && compareStamps(copy.version.stamp, stamp) === 0)
      .sort((a, b) => RANK[b.role] - RANK[a.role])[0];
  }

  /** The newest published copy, unless it is older than `stamp`. */
  atLeast(path: string, stamp: FileStamp): Copy | undefined {
    const [newest] = this.#published(path).sort((a, b) => compareVersions(b.version, a.version));
    return compareStamps(newest?.version.stamp, stamp) >= 0 ? newest : undefined;
  }

  /** The copy that an open may use without asking anyone. */
  fresh(path: string): Copy | undefined {
    const file = this.#files.get(path);
    return file?.fresh && this.#step.leased ? this.find(path, file.known) : undefined;
  }

  /** A record for content that is about to be saved. Its key has the path, which so survives damage to the record. */
  plan(path: string, version: FileVersion, role: FileCopyRole, provisional: boolean): FileCopy {
    return { key: this.#step.nextId().toString(KEY_RADIX) + path, path, version, role, provisional };
  }

  add(stored: FileCopy, draft: boolean): Copy {
    const copy: Copy = { ...stored, draft, closing: draft, probe: undefined, promised: 'reader' };
    this.#fileOf(copy.path).copies.add(copy);
    this.#remembered.delete(copy.path);
    this.all.add(copy);
    if (copy.role === 'reader') this.cached.add(copy);
    else this.#listeners.onKeeping(copy);
    this.bytes += copy.version.size ?? 0;
    return copy;
  }

  use(copy: Copy): void {
    if (this.cached.delete(copy)) this.cached.add(copy);
  }

  /**
   * Gives a copy at least this role, and calls off its eviction. Returns whether the role changed, and so must be
   * stored.
   */
  promote(copy: Copy, role: FileCopyRole): boolean {
    copy.probe = undefined;
    copy.promised = higherRole(copy.promised, role);
    if (RANK[role] <= RANK[copy.role]) return false;
    copy.role = role;
    copy.inherited = role === 'author';
    this.cached.delete(copy);
    this.#listeners.onKeeping(copy);
    return true;
  }

  /** Gives a copy a lower role, now that other clients have confirmed theirs. */
  demote(copy: Copy, role: FileCopyRole): void {
    if (RANK[role] >= RANK[copy.role] || !this.all.has(copy)) return;
    if (role === 'reader' && (copy.supersededBy || !exists(copy.version))) {
      this.lose(copy);
      return;
    }
    copy.role = role;
    copy.inherited = false;
    if (role === 'reader') this.cached.add(copy);
    this.#listeners.onKeeping(copy);
    // If this fails, the copy has its old role after a restart, and is let go once more.
    this.#step.start({ type: 'mark', copy }, [], () => undefined);
  }

  /**
   * A crash, or two senders at once, can leave a client with one version twice. One may have been saved because the other
   * was damaged, so `copy` is read through before its twins go.
   */
  dropTwinsOf(copy: Copy): void {
    if (this.#twinsOf(copy).length === 0) return;
    this.#step.start({ type: 'load', copy, verify: true }, [], (result) => {
      if (!result.ok && result.damaged) this.onDamaged(copy);
      if (!result.ok || this.decided(copy.path, copy.version.stamp) !== copy) return;
      for (const twin of this.#twinsOf(copy)) this.discard(twin);
    });
  }

  /** The server has accepted or refused the copy's version. */
  onDecided(copy: Copy): void {
    copy.closing = false;
    this.#listeners.onKeeping(copy);
    this.prune(copy.path);
  }

  /** Takes note of a version that has been published, and drops the copies that are older than the newest. */
  learn(path: string, version: FileVersion): void {
    this.note(path, version);
    this.prune(path);
  }

  /** As `learn`, but drops nothing. */
  note(path: string, version: FileVersion): void {
    const file = this.#fileOf(path);
    for (const copy of file.copies) if (compareVersions(copy.version, version) === 0) copy.draft = false;
    if (compareVersions(version, file.known) <= 0) return;
    file.known = version;
    file.fresh = false;
    if (file.copies.size === 0) this.#remember(path);
    this.#listeners.onNewer(path);
  }

  prune(path: string): void {
    const { known, copies } = this.#files.get(path) ?? {};
    for (const copy of copies ?? []) {
      if (!known || copy.closing || copy.supersededBy || compareVersions(copy.version, known) >= 0) continue;
      if (copy.role !== 'reader' && isLoss(copy.version, known)) this.#supersede(copy, known);
      else if (isStandIn(known) && !exists(copy.version)) this.#collect(copy);
      else this.discard(copy);
    }
  }

  /** Stores a copy's mark. The author of a write that lost reports it first, so a crash can only repeat the report. */
  markAndReport(copy: Copy, done?: () => void): void {
    const step = this.#step;
    copy.reportFailed = false;
    step.start({ type: 'mark', copy, announce: copy.role === 'author' }, [], (result) => {
      // A full store fails only the mark, and the loss is found again after a restart. Any other failure may have kept
      // the report from being made.
      const failed = !result.ok && !result.full;
      copy.reportFailed = failed && copy.role === 'author' && copy.supersededBy !== undefined;
      if (failed && result.damaged) this.onDamaged(copy);
      else if (failed) {
        const owesReport = copy.reportFailed;
        // A departure or a listing may have made the report by then.
        const isDue = (): boolean => this.all.has(copy) && (!owesReport || copy.reportFailed === true);
        step.after(step.settings.timeoutMs, () => isDue() && this.markAndReport(copy));
      }
      done?.();
    });
  }

  /** The server has promised to say when `version` is outdated. */
  trust(path: string, version: FileVersion): void {
    const file = this.#files.get(path);
    // The server may drop a tombstone and later take a new file at that path without telling this client. So an open of
    // a missing file always asks the server.
    if (file) file.fresh = version.size !== undefined && compareVersions(version, file.known) === 0;
  }

  distrust(path: string): void {
    const file = this.#files.get(path);
    if (file) file.fresh = false;
  }

  discard(copy: Copy, why: { supersededBy?: FileVersion; damaged?: boolean } = {}): void {
    if (this.#remove(copy)) this.#step.emit({ type: 'discard', copy, supersededBy: undefined, ...why });
  }

  /** Drops a copy that the server may be counting on. */
  lose(copy: Copy, why?: { damaged: boolean }): void {
    this.discard(copy, why);
    const { path, version } = copy;
    if (!this.find(path, version)) this.#step.tell({ type: 'lost', path, stamp: version.stamp });
  }

  onDamaged(copy: Copy): void {
    if (!this.all.has(copy)) return;
    this.#step.emit({ type: 'damaged', path: copy.path });
    this.lose(copy, { damaged: true });
    this.#step.tell({ type: 'copy-gone', path: copy.path });
  }

  /** The server has collected this tombstone. */
  onForget(path: string, stamp: FileStamp): void {
    const file = this.#files.get(path);
    if (!file || compareStamps(file.known?.stamp, stamp) !== 0) return;
    for (const copy of file.copies) if (!copy.closing && !copy.supersededBy) this.#collect(copy);
    if (this.#remembered.delete(path)) this.#files.delete(path);
  }

  /**
   * Tells the server of every version that the client has or knows of, since a restarted server may know none of them.
   */
  report(): void {
    const files: { path: string; version: FileVersion; held: boolean }[] = [];
    for (const [path, file] of this.#files) {
      file.fresh = false;
      if (file.known && !this.find(path, file.known)) files.push({ path, version: file.known, held: false });
      for (const { version } of this.#published(path)) files.push({ path, version, held: true });
    }
    for (const page of filledPagesOf(files)) this.#step.tell({ type: 'report', files: page });
  }

  checkInvariants(check: InvariantCheck): void {
    let count = 0;
    for (const [path, { known, fresh, copies }] of this.#files) {
      check.that(
        !fresh || known?.size !== undefined,
        'only a file that exists is opened without asking the server',
        path,
      );
      check.that(
        this.#remembered.has(path) === (copies.size === 0),
        'a file is counted as remembered just when it has no copy',
        path,
      );
      for (const copy of copies)
        check.that(this.all.has(copy) && copy.path === path, "a file's copies are in the store", path);
      count += copies.size;
    }
    check.that(count === this.all.size, 'every copy is listed under its file');
    check.that(this.#remembered.size <= MAX_REMEMBERED_FILES, 'the files without a copy are within their limit');
  }

  #supersede(copy: Copy, winner: FileVersion): void {
    if (!this.#step.settings.keepConflicts) {
      this.discard(copy, copy.role === 'author' ? { supersededBy: winner } : {});
      return;
    }
    const isReported = this.#twinsOf(copy).some((twin) => twin.supersededBy && twin.role === 'author');
    Object.assign(copy, { supersededBy: winner, draft: false, provisional: false });
    this.#listeners.onKeeping(copy);
    if (!isReported) this.markAndReport(copy);
  }

  /** The other copies of the same version that the server has decided on. */
  #twinsOf(copy: Copy): Copy[] {
    return [...(this.#files.get(copy.path)?.copies ?? [])].filter(
      (other) => other !== copy && !other.closing && compareVersions(other.version, copy.version) === 0,
    );
  }

  #collect(copy: Copy): void {
    if (exists(copy.version) || copy.role === 'reader') this.discard(copy);
    else if (this.#remove(copy)) this.collected.add(copy);
  }

  /** Takes a copy out of the tables, but not out of the store. Returns whether it was in them. */
  #remove(copy: Copy): boolean {
    const file = this.#files.get(copy.path);
    if (!file?.copies.delete(copy)) return false;
    this.all.delete(copy);
    this.cached.delete(copy);
    this.bytes -= copy.version.size ?? 0;
    if (file.copies.size === 0) this.#remember(copy.path);
    if (copy.role !== 'reader') this.#listeners.onKeeping(copy);
    return true;
  }

  #published(path: string): Copy[] {
    return [...(this.#files.get(path)?.copies ?? [])].filter((copy) => !copy.draft && !copy.supersededBy);
  }

  #fileOf(path: string): HeldFile {
    const file = this.#files.get(path) ?? { known: undefined, fresh: false, copies: new Set() };
    this.#files.set(path, file);
    return file;
  }

  #remember(path: string): void {
    this.#remembered.add(path);
    for (const oldest of this.#remembered) {
      if (this.#remembered.size <= MAX_REMEMBERED_FILES) return;
      this.#remembered.delete(oldest);
      this.#files.delete(oldest);
    }
  }
}

/** The id that `plan` made a key from, or 0 for a key that came from elsewhere. */
export function idOfKey(key: string): number {
  const id = Number.parseInt(key, KEY_RADIX);
  return Number.isSafeInteger(id) ? id : 0;
}
