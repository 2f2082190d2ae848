import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { MAX_CHANGES } from '../../limits.js';
import { type Change, fileInfo, type OfflineBlob } from '../../records.js';
import { expectRoomInTree, lookAt } from './admission.js';
import type { Base } from './catalog-store.js';
import type { OfflineWrite } from './inputs.js';
import { destinationOf, sinceOf } from './log-order.js';
import type { Parts } from './parts.js';
import { readLogged } from './reading.js';
import type { Conflict } from './reports.js';
import type { Job, Procedure } from './scheduler.js';
import { bytesOf, CHANGED } from './space.js';

/** The call that makes a change. */
export interface Author {
  readonly call: CallId;
  readonly job: Job;
}

/** How many of its latest writes a cache can tell by their versions. */
const MAX_OWN_VERSIONS = 10_000;

/**
 * The most hashes in a change's `inDoubt`. If one that was dropped does turn up at the origin, the cache takes its own
 * write for someone else's and reports a conflict. Nothing is lost.
 */
const MAX_IN_DOUBT = 16;

/** Identifies what a change leaves at the origin: the hash of its content, or a fixed word for a removal. */
export function digestOf(content: { readonly sha256?: string | undefined } | undefined): string {
  return content?.sha256 ?? 'removed';
}

/**
 * The changes that the origin does not have yet. Each path has at most one, kept in its record. A later change to the
 * path is folded into it: the content is replaced, and the base version stays.
 */
export class ChangeLog {
  readonly #parts: Parts;
  /**
   * The paths whose change was logged since this start and has not been sent. Any other change may have reached the
   * origin without an answer, for example just before a crash.
   */
  readonly unsent = new Set<string>();
  /** For each path, the calls that have logged a change since it was last sent, and that are still waiting. */
  readonly #authors = new Map<string, Set<CallId>>();
  /** The reverse of `#authors`. */
  readonly #authored = new Map<CallId, string[]>();
  /** The paths that this cache has written since its start, by the versions that the origin gave them, oldest first. */
  readonly #ownVersions = new Map<string, { readonly path: string; readonly stamp: number }>();
  /** A change with a lower stamp comes from the store, and not from this run. */
  startedAt = 0;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  conflicted(): string[] {
    const { changed, files } = this.#parts.catalog;
    return [...changed].filter((path) => files.get(path)?.change?.conflict).sort();
  }

  /** Logs a write, or without `written` a removal. */
  append(path: string, written: OfflineWrite | undefined, author: Author): Procedure {
    return this.#parts.catalogStore.fileLocks.take(path, this.#append(path, written, author));
  }

  /** Logs the write of `to`, and then the removal of `from`. The caller holds both locks. */
  *moveLocked(from: string, to: string, written: OfflineWrite, { call, job }: Author): Procedure {
    if (job.cancelled) return;
    // From here on an abort is ignored. If it dropped only the write, the removal would destroy the file.
    const author = { call, job: { cancelled: false } };
    yield* this.#append(to, written, author);
    yield* this.#append(from, undefined, author, to);
  }

  /** Logs the removal of a directory whose files have been removed. */
  removeDirectory(path: string, author: Author): Procedure {
    return this.#parts.catalogStore.fileLocks.take(path, this.#removeDirectory(path, author));
  }

  *resolveConflict(path: string, keep: 'mine' | 'theirs' | OfflineWrite, call: CallId): Procedure {
    const { catalog, catalogStore } = this.#parts;
    // Giving up the new name of a moved file undoes the move. Otherwise the removal of its old name would go ahead, and
    // the content would be under neither.
    if (keep === 'theirs' && catalog.files.get(path)?.change?.conflict) {
      const sources = [...catalog.changed].filter((each) => each !== path && destinationOf(catalog, each) === path);
      const stampOf = (each: string): number => catalog.files.get(each)?.change?.stamp ?? 0;
      for (const source of sources.sort((a, b) => stampOf(a) - stampOf(b))) {
        yield* catalogStore.fileLocks.take(source, this.#cancelMove(source, path));
      }
    }
    yield* catalogStore.fileLocks.take(path, this.#resolveConflict(path, keep, call));
  }

  /** The paths at which a removal of `version` waits, also one that was folded into a write. */
  removalsOf(version: string): string[] {
    const { changed, files } = this.#parts.catalog;
    const removes = (change: Change | undefined): boolean =>
      change?.base === version && (!change.content || change.removedAt !== undefined);
    return [...changed].filter((path) => removes(files.get(path)?.change));
  }

  noteWritten(path: string, version: string): void {
    this.#ownVersions.delete(version);
    this.#ownVersions.set(version, { path, stamp: this.#parts.catalog.nextStamp() });
    for (const oldest of this.#ownVersions.keys()) {
      if (this.#ownVersions.size <= MAX_OWN_VERSIONS) break;
      this.#ownVersions.delete(oldest);
    }
  }

  /** The path under which this cache has lately written `version`, if it has. */
  writtenAs(version: string): string | undefined {
    return this.#ownVersions.get(version)?.path;
  }

  /** Notes that the change to `path` is about to be sent. Returns the call that waits for that, if exactly one does. */
  startSending(path: string): CallId | undefined {
    const [call, another] = this.#authors.get(path) ?? [];
    this.#authors.delete(path);
    this.unsent.delete(path);
    return another === undefined ? call : undefined;
  }

  /** Notes that `call` no longer waits for its changes to be sent. */
  forgetAuthor(call: CallId): void {
    for (const path of this.#authored.get(call) ?? []) {
      const authors = this.#authors.get(path);
      if (authors?.delete(call) && authors.size === 0) this.#authors.delete(path);
    }
    this.#authored.delete(call);
  }

  *conflicts(): Procedure<Conflict[]> {
    const conflicts: Conflict[] = [];
    for (const path of this.conflicted()) {
      const conflict = yield* this.#parts.catalogStore.fileLocks.take(path, this.#describe(path));
      if (conflict) conflicts.push(conflict);
    }
    return conflicts;
  }

  #addAuthor(path: string, call: CallId): void {
    this.#authors.set(path, (this.#authors.get(path) ?? new Set<CallId>()).add(call));
    if (!this.#authored.get(call)?.push(path)) this.#authored.set(call, [path]);
  }

  *#append(path: string, written: OfflineWrite | undefined, { call, job }: Author, movedTo?: string): Procedure {
    const { catalog, catalogStore } = this.#parts;
    const earlier = catalog.files.get(path)?.change;
    if (job.cancelled) return;
    if (!earlier) yield* lookAt(this.#parts, path, written !== undefined);
    const { base, baseSha256 } = earlier ?? this.#baseOf(path);
    if (job.cancelled) return;
    this.#expectRoomInLog(path);
    expectRoomInTree(catalog, path, written !== undefined);
    const content = written && (yield* this.#store(path, written));
    const { fact, copy } = catalog.files.get(path) ?? {};
    const inDoubt = earlier ? this.#inDoubtAfter(path, earlier) : [];
    const conflict = earlier?.conflict === 'damaged' ? undefined : earlier?.conflict;
    const since = earlier?.content ? sinceOf(earlier) : earlier?.since;
    const known = catalog.factOn(path);
    // A file that was made and removed before the origin could hear of it leaves nothing to send. It must stay in the log
    // only if another removal waits for its write: see `sendable`.
    const cancelsOut = earlier && !content && !conflict && base === undefined && inDoubt.length === 0;
    const isAwaited = since !== undefined && catalog.latestRemoval > since;
    if (cancelsOut && !isAwaited && known && !known.file) yield* catalogStore.commit({ path, fact });
    else {
      const change = {
        ...{ stamp: catalog.nextStamp(), since, base, baseSha256, content },
        ...{ inDoubt, conflict, sentAsNew: earlier?.sentAsNew },
        removedAt: content && earlier && (earlier.content || earlier.isDirectory ? earlier.removedAt : earlier.stamp),
        movedTo: content ? earlier?.movedTo : (movedTo ?? this.#destinationAfter(path, earlier)),
        wasCopied: earlier?.wasCopied || (!content && this.#isCopied(path, earlier, baseSha256)) || undefined,
      };
      yield* catalogStore.commit({ path, fact, copy: conflict && copy, change });
    }
    this.#noteLogged(path, call);
  }

  *#removeDirectory(path: string, { call, job }: Author): Procedure {
    const { catalog, catalogStore } = this.#parts;
    const { fact, change } = catalog.files.get(path) ?? {};
    if (job.cancelled || change) return;
    this.#expectRoomInLog(path);
    yield* catalogStore.commit({ path, fact, change: { stamp: catalog.nextStamp(), inDoubt: [], isDirectory: true } });
    this.#noteLogged(path, call);
  }

  *#cancelMove(source: string, destination: string): Procedure {
    const { catalog, catalogStore } = this.#parts;
    const { fact, change } = catalog.files.get(source) ?? {};
    // A name that has been written again stays so, and a removal with a conflict of its own waits for its own resolution.
    if (change?.content || change?.conflict || destinationOf(catalog, source) !== destination) return;
    yield* catalogStore.commit({ path: source, fact });
    this.unsent.delete(source);
  }

  #noteLogged(path: string, call: CallId): void {
    if (this.#parts.catalog.changed.has(path)) this.unsent.add(path);
    else this.unsent.delete(path);
    this.#addAuthor(path, call);
  }

  /** Whether another write in the log has what the application, or the origin, has at `path`. */
  #isCopied(path: string, earlier: Change | undefined, baseSha256: string | undefined): boolean {
    const { catalog } = this.#parts;
    return [earlier?.content?.sha256, baseSha256].some((sha256) => sha256 && catalog.isLogged(sha256, path));
  }

  /** Where the content went, for a removal that is no part of a `rename`. */
  #destinationAfter(path: string, earlier: Change | undefined): string | undefined {
    return (earlier?.content ? undefined : earlier?.movedTo) ?? this.#newSpellingOf(path);
  }

  /**
   * Another spelling of `path` that the application has written since it last dealt with `path`. To remove `path` after
   * that is to rename it, and must not remove the file if the origin takes both names for one.
   */
  #newSpellingOf(path: string): string | undefined {
    const { catalog, catalogStore } = this.#parts;
    const own = catalog.files.get(path);
    return catalog.twinsOf(path).find((twin) => {
      const { fact, change } = catalog.files.get(twin) ?? {};
      if (change) return change.content !== undefined && change.stamp > (own?.change?.stamp ?? 0);
      const written = fact?.file && this.#ownVersions.get(fact.file.version);
      return written?.path === twin && written.stamp > (catalogStore.seen.get(path)?.stamp ?? 0);
    });
  }

  /**
   * The version that a new change replaces: the one that the application last saw. Suppose that it reads v1, a hoard
   * walk fetches someone else's v2, and it writes. Based on v2, that write would silently overwrite an edit that the
   * application has never seen. Based on v1, it is a conflict.
   */
  #baseOf(path: string): Base {
    const { catalog, catalogStore } = this.#parts;
    const { fact = catalog.factOn(path), copy } = catalog.files.get(path) ?? {};
    return catalogStore.seen.get(path) ?? { base: fact?.file?.version, baseSha256: copy?.sha256 };
  }

  /** The `inDoubt` of a change that replaces `earlier`. If `earlier` may have reached the origin, its hash is added. */
  #inDoubtAfter(path: string, earlier: Change): readonly string[] {
    if (this.unsent.has(path)) return earlier.inDoubt;
    return [...new Set(earlier.inDoubt).add(digestOf(earlier.content))].slice(-MAX_IN_DOUBT);
  }

  #expectRoomInLog(path: string): void {
    const { changed } = this.#parts.catalog;
    if (changed.has(path) || changed.size < MAX_CHANGES) return;
    throw new CoveyError('OVERLOADED', `${MAX_CHANGES} files have changes that wait. Reintegrate them first.`);
  }

  /** Writes the content of a change into a new blob. */
  *#store(path: string, { data, sha256 }: OfflineWrite): Procedure<OfflineBlob> {
    const { catalog, catalogStore, settings } = this.#parts;
    const blob = catalogStore.blobs.newName();
    const old = catalog.files.get(path);
    const replacedBytes = old?.change?.content?.size ?? 0;
    const otherBytes = catalogStore.space.bytesFrom(CHANGED) - replacedBytes;
    const fits = otherBytes + data.length <= settings.maxBytes;
    if (
      !fits ||
      !(yield* catalogStore.claim(blob, data.length - (old?.change ? replacedBytes : bytesOf(old)), CHANGED))
    ) {
      const text = `${show(path)} has ${data.length} bytes, and changes that wait take ${otherBytes} of maxBytes`;
      throw new CoveyError('TOO_LARGE', `${text} (${settings.maxBytes}). Reintegrate them, or raise maxBytes.`);
    }
    yield* catalogStore.fill(blob, data, { rank: CHANGED, replaces: path });
    return { blob, size: data.length, sha256 };
  }

  *#resolveConflict(path: string, keep: 'mine' | 'theirs' | OfflineWrite, call: CallId): Procedure {
    const { catalog, catalogStore } = this.#parts;
    const { fact, copy, change } = catalog.files.get(path) ?? {};
    if (!change?.conflict) throw new CoveyError('NOT_FOUND', `${show(path)} has no conflict. See conflicts().`);
    if (keep === 'theirs') yield* catalogStore.commit({ path, fact, copy });
    else {
      const content = keep === 'mine' ? change.content : yield* this.#store(path, keep);
      // The resolution replaces the version that the conflict showed. If the origin has moved on again, that is a new
      // conflict.
      const shown = { base: fact?.file?.version, baseSha256: copy?.sha256 };
      const { base, baseSha256 } = change.conflict === 'damaged' ? change : shown;
      const since = content ? sinceOf(change) : change.since;
      const resolved = { stamp: catalog.nextStamp(), since, base, baseSha256, content, inDoubt: [] };
      yield* catalogStore.commit({ path, fact, change: resolved });
    }
    catalogStore.seen.delete(path);
    this.unsent.delete(path);
    this.#addAuthor(path, call);
  }

  *#describe(path: string): Procedure<Conflict | undefined> {
    const { fact, copy, change } = this.#parts.catalog.files.get(path) ?? {};
    if (!change?.conflict) return undefined;
    const mine = change.content && (yield* readLogged(this.#parts, path, change.content));
    const data = copy && (yield* this.#parts.scheduler.perform({ kind: 'read-blob', content: copy }));
    const theirs = fact?.file && { info: fileInfo(path, fact.file), data };
    return { path, reason: change.content && !mine ? 'damaged' : change.conflict, mine, theirs };
  }
}
