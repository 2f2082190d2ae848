import { CoveyError, show } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { parentOf } from '../../../core/paths.js';
import { MAX_CHANGES } from '../../limits.js';
import { type Change, fileInfo, type OfflineBlob } from '../../records.js';
import { check } from './fetching.js';
import type { OfflineWrite } from './inputs.js';
import type { Parts } from './parts.js';
import { readBlob } from './reading.js';
import type { Conflict } from './reports.js';
import type { Job, Procedure } from './scheduler.js';
import { bytesOf, CHANGED } from './space.js';

/**
 * The most hashes in a change's `inDoubt`. If one that was dropped does turn up at the origin, the cache takes its own
 * write for someone else's and reports a conflict. Nothing is lost.
 */
const MAX_IN_DOUBT = 16;

/** Identifies what a change leaves at the origin: the hash of its content, or a fixed word for a removal. */
export function digestOf(content: { readonly sha256?: string } | undefined): string {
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

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** The paths that wait to be sent, oldest change first. */
  pending(): string[] {
    const { changed, files } = this.#parts.catalog;
    const stampOf = (path: string): number => files.get(path)?.change?.stamp ?? 0;
    return [...changed].filter((path) => !files.get(path)?.change?.conflict).sort((a, b) => stampOf(a) - stampOf(b));
  }

  conflicted(): string[] {
    const { changed, files } = this.#parts.catalog;
    return [...changed].filter((path) => files.get(path)?.change?.conflict).sort();
  }

  /** Logs a write, or without `written` a removal. */
  append(path: string, written: OfflineWrite | undefined, call: CallId, job: Job): Procedure {
    return this.#parts.catalogStore.fileLocks.take(path, this.#append(path, written, call, job));
  }

  resolveConflict(path: string, keep: 'mine' | 'theirs' | OfflineWrite, call: CallId): Procedure {
    return this.#parts.catalogStore.fileLocks.take(path, this.#resolveConflict(path, keep, call));
  }

  /** Notes that the change to `path` is about to be sent. Returns the call that waits for that, if exactly one does. */
  startSending(path: string): CallId | undefined {
    const [call, another] = this.#authors.get(path) ?? [];
    this.#authors.delete(path);
    this.unsent.delete(path);
    return another === undefined ? call : undefined;
  }

  /** Notes that `call` no longer waits for its change to be sent. */
  forgetAuthor(path: string, call: CallId): void {
    const authors = this.#authors.get(path);
    if (authors?.delete(call) && authors.size === 0) this.#authors.delete(path);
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
  }

  *#append(path: string, written: OfflineWrite | undefined, call: CallId, job: Job): Procedure {
    const { catalog, catalogStore } = this.#parts;
    const earlier = catalog.files.get(path)?.change;
    if (!earlier) yield* this.#lookAt(path);
    const base = earlier ? earlier.base : this.#baseOf(path);
    if (job.cancelled) return;
    this.#admit(path, written);
    const content = written && (yield* this.#store(path, written));
    const { fact, copy } = catalog.files.get(path) ?? {};
    const inDoubt = earlier ? this.#inDoubtAfter(path, earlier) : [];
    const conflict = earlier?.conflict === 'damaged' ? undefined : earlier?.conflict;
    const known = catalog.factOn(path);
    // A file that was made and removed before the origin could hear of it leaves nothing to send.
    const cancelsOut = earlier && !content && !conflict && base === undefined && inDoubt.length === 0;
    if (cancelsOut && known && !known.file) yield* catalogStore.commit({ path, fact });
    else {
      const change = { stamp: catalog.nextStamp(), base, content, inDoubt, conflict, sentAsNew: earlier?.sentAsNew };
      yield* catalogStore.commit({ path, fact, copy: conflict && copy, change });
    }
    if (catalog.changed.has(path)) this.unsent.add(path);
    else this.unsent.delete(path);
    this.#addAuthor(path, call);
  }

  /** Asks the origin about a path of which nothing is known, or that was last seen as a directory. */
  *#lookAt(path: string): Procedure {
    const { catalog, catalogStore, connectivity } = this.#parts;
    const listed = catalog.listingOf(parentOf(path))?.children.get(path)?.kind === 'directory';
    const wasDirectory = listed || catalog.shownAsDirectory.has(path);
    if (!wasDirectory && (catalogStore.seen.has(path) || catalog.factOn(path))) return;
    const answer = yield* connectivity.attempt(check(this.#parts, path));
    const below = [...catalog.recordsBelow(path)];
    // This cache may have emptied the directory, to put a file in its place.
    if (below.some((each) => catalog.changed.has(each))) return;
    const stillDirectory = wasDirectory && below.length === 0 && !catalog.fileAt(path, 'clean');
    if (answer ? answer.value?.kind === 'directory' : stillDirectory) throw isDirectory(path);
  }

  /**
   * The version that a new change replaces: the one that the application last saw. Suppose that it reads v1, a hoard
   * walk fetches someone else's v2, and it writes. Based on v2, that write would silently overwrite an edit that the
   * application has never seen. Based on v1, it is a conflict.
   */
  #baseOf(path: string): string | undefined {
    const { catalog, catalogStore } = this.#parts;
    const seen = catalogStore.seen.get(path);
    if (seen !== undefined) return seen ?? undefined;
    return (catalog.files.get(path)?.fact ?? catalog.factOn(path))?.file?.version;
  }

  /** The `inDoubt` of a change that replaces `earlier`. If `earlier` may have reached the origin, its hash is added. */
  #inDoubtAfter(path: string, earlier: Change): readonly string[] {
    if (this.unsent.has(path)) return earlier.inDoubt;
    return [...new Set(earlier.inDoubt).add(digestOf(earlier.content))].slice(-MAX_IN_DOUBT);
  }

  /** Throws if the log is full, or if the change would put a file where a directory is, or below a file. */
  #admit(path: string, written: OfflineWrite | undefined): void {
    const { catalog } = this.#parts;
    if (!catalog.changed.has(path) && catalog.changed.size >= MAX_CHANGES) {
      throw new CoveyError('OVERLOADED', `${MAX_CHANGES} files have changes that wait. Reintegrate them first.`);
    }
    if (catalog.holdsFiles(path, 'changed') && !catalog.fileAt(path, 'changed')) throw isDirectory(path);
    for (let above = parentOf(path); written && above !== '/'; above = parentOf(above)) {
      if (!catalog.fileAt(above, 'changed')) continue;
      throw new CoveyError('CONFLICT', `${show(above)} is a file, so it cannot hold ${show(path)}. Remove it first.`);
    }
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
    yield* catalogStore.fill(blob, data);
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
      const base = change.conflict === 'damaged' ? change.base : fact?.file?.version;
      yield* catalogStore.commit({ path, fact, change: { stamp: catalog.nextStamp(), base, content, inDoubt: [] } });
    }
    catalogStore.seen.delete(path);
    this.unsent.delete(path);
    this.#addAuthor(path, call);
  }

  *#describe(path: string): Procedure<Conflict | undefined> {
    const { fact, copy, change } = this.#parts.catalog.files.get(path) ?? {};
    if (!change?.conflict) return undefined;
    const mine = change.content && (yield* readBlob(this.#parts, path, change.content));
    const data = copy && (yield* this.#parts.scheduler.perform({ kind: 'read-blob', content: copy }));
    const theirs = fact?.file && { info: fileInfo(path, fact.file), data };
    return { path, reason: change.content && !mine ? 'damaged' : change.conflict, mine, theirs };
  }
}

function isDirectory(path: string): CoveyError {
  return new CoveyError('CONFLICT', `${show(path)} is a directory. Only files can be written or removed.`);
}
