// What it takes to get one change to the origin, and to tell what became of it. Nothing here changes the log.
import { hasCode } from '../../../core/errors.js';
import { answerOf } from '../../../core/origins.js';
import { foldPath, parentOf } from '../../../core/paths.js';
import { NoAnswer } from '../../errors.js';
import { MAX_WHOLE_FILE_BYTES } from '../../limits.js';
import type { Change, ConflictReason, Fact, OfflineBlob } from '../../records.js';
import { divergenceOf } from './catalog.js';
import { type ChangeLog, digestOf } from './change-log.js';
import { emptyDirectories, removeDirectories } from './empty-directories.js';
import { download, downloadToStore } from './fetching.js';
import { destinationOf } from './log-order.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

/** A change on its way to the origin. */
export interface Sending {
  readonly path: string;
  /** The change as it was before this sending began. */
  readonly change: Change;
  /** Undefined for a removal, or if the store has damaged the content. */
  readonly data: Uint8Array | undefined;
  /** Whether the change has certainly never been sent before. */
  readonly isFirst: boolean;
}

/** What the origin has at a path. `sha256` is that of the file's content. */
interface Theirs {
  readonly fact: Fact;
  readonly sha256?: string | undefined;
  readonly copy?: OfflineBlob | undefined;
}

/** What became of a change that was sent. */
export type Verdict =
  | (Theirs & { readonly is: 'applied' })
  /** The origin has another version than the base, but nobody else's work is in it. The change goes again, on that. */
  | (Theirs & { readonly is: 'behind' })
  | (Partial<Theirs> & { readonly is: 'conflict'; readonly reason: ConflictReason });

/** Whether a change is a new file that must not be sent twice. */
export function mayGoOnlyOnce({ settings }: Parts, change: Change | undefined): boolean {
  return change?.content !== undefined && change.base === undefined && settings.newFileInDoubt === 'conflict';
}

export function* deliver(parts: Parts, log: ChangeLog, sending: Sending): Procedure<Verdict> {
  const { path, change, data } = sending;
  if (change.isDirectory) {
    yield* removeDirectories(parts, yield* emptyDirectories(parts, path));
    return { is: 'applied', fact: parts.catalogStore.factFrom(undefined) };
  }
  try {
    const fact = change.content ? yield* write(parts, sending) : yield* remove(parts, sending);
    if (fact) return { is: 'applied', fact, sha256: change.content?.sha256 };
  } catch (error) {
    if (!answerOf(error)) throw error;
  }
  try {
    return yield* investigate(parts, log, sending);
  } catch (error) {
    if (hasCode(error, 'FORBIDDEN')) return { is: 'conflict', reason: change.content && !data ? 'damaged' : 'refused' };
    throw error;
  }
}

/** Returns what the origin has afterwards, or undefined if the write must not be sent. */
function* write(parts: Parts, { path, change, data }: Sending): Procedure<Fact | undefined> {
  if (!data || hasGoneOnce(parts, change)) return undefined;
  const info = yield* parts.scheduler.perform({ kind: 'write', path, data, ifVersion: change.base ?? null });
  const fact = parts.catalogStore.factFrom({ ...info, size: data.length });
  // An empty mount point would have refused any other change, since it has no base version.
  if (change.base === undefined) yield* parts.tree.confirm();
  return fact;
}

/** Returns what the origin has afterwards, or undefined if there is no version to remove. */
function* remove(parts: Parts, { path, change }: Sending): Procedure<Fact | undefined> {
  const { scheduler, catalog, catalogStore, tree } = parts;
  const destination = destinationOf(catalog, path);
  if (destination !== path && catalog.fileAt(destination, 'changed') && (yield* areOneFile(parts, path, destination))) {
    return catalogStore.factFrom(yield* tree.stat(path));
  }
  if (change.base === undefined) return undefined;
  const wasInDoubt = tree.removing.has(path);
  tree.removing.add(path);
  try {
    yield* scheduler.perform({ kind: 'remove', path, ifVersion: change.base });
  } catch (error) {
    if (answerOf(error) && !wasInDoubt) tree.removing.delete(path);
    throw error;
  }
  return catalogStore.factFrom(undefined);
}

/**
 * Finds out why the origin did not take a change, by hashing the file that it has. That is this very change, content
 * that the change was meant to replace, or someone else's work, which is kept for the conflict.
 */
function* investigate(parts: Parts, log: ChangeLog, sending: Sending): Procedure<Verdict> {
  const { path, change, data } = sending;
  const { copy, ...theirs } = yield* fetchTheirs(parts, path);
  let kept: OfflineBlob | undefined;
  try {
    const is = yield* explain(parts, log, sending, theirs);
    if (is) return { is, ...theirs };
    kept = copy;
    if (change.content && !data) return { is: 'conflict', reason: 'damaged', ...theirs, copy };
    const moved = theirs.fact.file?.version !== change.base;
    const reason = moved ? 'changed' : hasGoneOnce(parts, change) ? 'in-doubt' : 'refused';
    return { is: 'conflict', reason, ...theirs, copy };
  } finally {
    if (copy && !kept) yield* parts.catalogStore.abandon(copy.blob);
  }
}

/** How a refusal is no conflict. Undefined if it is one. */
function* explain(
  parts: Parts,
  log: ChangeLog,
  sending: Sending,
  theirs: Theirs,
): Procedure<'applied' | 'behind' | undefined> {
  const { path, change, data } = sending;
  const version = theirs.fact.file?.version;
  const digest = digestOf(theirs);
  if (data && change.base === undefined && (yield* mayReplace(parts, log, sending, theirs))) return 'behind';
  if (digest === digestOf(change.content)) return 'applied';
  if (version === change.base || (change.content && !data)) return undefined;
  // The origin has an earlier change of this cache's, whose answer was lost.
  if (change.inDoubt.includes(digest)) return 'behind';
  // The file to be removed is one that this cache has written under another name. That was a move, and it is done.
  const writtenAs = version === undefined ? undefined : log.writtenAs(version);
  const isWritten = writtenAs !== undefined && writtenAs !== path && parts.catalog.fileAt(writtenAs, 'changed');
  if (!change.content && isWritten) return 'applied';
  return digest === change.baseSha256 && isOnlyTouched(parts, log, sending, theirs) ? 'behind' : undefined;
}

/** Whether a new file may take the place of what the origin has at its path. An empty directory is removed for it. */
function* mayReplace(parts: Parts, log: ChangeLog, { path, change }: Sending, theirs: Theirs): Procedure<boolean> {
  if (theirs.fact.isDirectory && parts.settings.removesDirectories) {
    const empty = yield* emptyDirectories(parts, path);
    return empty.includes(path) && (yield* removeDirectories(parts, empty));
  }
  for (const source of theirs.fact.file ? log.removalsOf(theirs.fact.file.version) : []) {
    // The content is there already, but perhaps only because `source` is this file under another name, by a link or by
    // folding. Its removal would take both. Writing gives the file a new version, on which that removal then fails.
    if (theirs.sha256 === change.content?.sha256) return true;
    // If `source` was moved anywhere else, its content may not have arrived there yet, and must not be written over.
    if (destinationOf(parts.catalog, source) === path && (yield* areOneFile(parts, source, path))) return true;
  }
  return false;
}

/**
 * The origin has the content that the change replaces, under a new version. Mostly the file was only touched or copied.
 * But the change may have been applied already, and someone may have put the old content back on purpose.
 */
function isOnlyTouched(parts: Parts, log: ChangeLog, { path, change, isFirst }: Sending, { fact }: Theirs): boolean {
  const { catalog, settings } = parts;
  // This may be the same file as its twin, which this cache wrote before it was last started.
  const removes = !change.content || change.removedAt !== undefined;
  if (removes && catalog.twinsOf(path).some((twin) => catalog.fileAt(twin, 'changed'))) return false;
  const before = [catalog.files.get(path)?.fact?.file, catalog.listedAt(path)].find(
    (each) => each?.version === change.base,
  );
  if (isFirst || (before?.modifiedAt && before.modifiedAt === fact.file?.modifiedAt)) return true;
  if (settings.newFileInDoubt === 'conflict') return false;
  // A store that is restored from a backup has removals that were applied long ago, and must not cause a deletion.
  return change.content !== undefined || change.stamp > log.startedAt;
}

/** Whether two spellings of a name are one file at the origin: both are found, and the origin lists only one. */
function* areOneFile({ tree }: Parts, a: string, b: string): Procedure<boolean> {
  if (foldPath(a) !== foldPath(b)) return false;
  const [first, second] = divergenceOf(a, b);
  if (!(yield* tree.stat(a)) || !(yield* tree.stat(b))) return false;
  const listed = (yield* tree.list(parentOf(first))) ?? [];
  return listed.filter(({ path }) => path === first || path === second).length < 2;
}

function* fetchTheirs(parts: Parts, path: string): Procedure<Theirs> {
  const { catalogStore, scheduler, tree } = parts;
  const info = yield* tree.stat(path);
  if (info?.kind !== 'file') return { fact: catalogStore.factFrom(info) };
  // This cache cannot write a file that large, so it is someone else's and need not be downloaded to tell.
  if (info.size > MAX_WHOLE_FILE_BYTES) return { fact: catalogStore.factFrom(info), sha256: 'unread' };
  try {
    const stored = yield* downloadToStore(parts, path, info.size, catalogStore.space.rankOf(path));
    if (stored) return stored;
  } catch (error) {
    if (error instanceof NoAnswer || answerOf(error)) throw error;
    // The store has failed. The hash is enough for a verdict.
    scheduler.report({ error });
  }
  return yield* download(parts, path, 'nowhere');
}

function hasGoneOnce(parts: Parts, change: Change): boolean {
  return mayGoOnlyOnce(parts, change) && change.sentAsNew === true;
}
