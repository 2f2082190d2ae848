// Which changes of the log may be sent now. All that may are independent of each other, and go in parallel.
import { foldPath, parentOf } from '../../../core/paths.js';
import type { Change } from '../../records.js';
import type { Catalog } from './catalog.js';

/** A change in the log. `folded` is its path as an origin that folds names would take it. */
export type Entry = Change & { readonly path: string; readonly folded: string };

/** The place in the log from which later removals wait for a change. */
export function sinceOf(change: Change): number {
  return change.since ?? change.stamp;
}

/**
 * The changes that wait for no other, oldest first.
 *
 * - A write waits for the removals that are in its way: of a file where it needs a directory, and the reverse.
 * - A removal waits for the writes before it, since one of them may be where the file's content went. If it is in the
 *   way of a write, it does not wait for the writes that wait themselves: nothing would ever be sent.
 * - A write into which a removal was folded destroys the old content as that removal would, so it waits likewise. But
 *   for other writes of its own kind it waits only if the old content was moved or copied. Otherwise a program that
 *   removes each file before it writes it would have them sent one at a time.
 * - The removal of a directory waits for the changes below it.
 */
export function sendable(catalog: Catalog): Entry[] {
  const log = entriesOf(catalog);
  const writes = log.filter(({ content }) => content);
  const removals = log.filter(({ content, isDirectory }) => !content && !isDirectory);
  const { blocked, inTheWay } = obstructionsOf(catalog, writes, removals);
  const horizons = horizonsOf([...removals, ...writes.filter(({ removedAt }) => removedAt !== undefined)]);
  const ready = readyWrites(
    catalog,
    writes.filter((write) => !write.conflict && !blocked.has(write)),
    horizons,
    new Set(writes.map(({ conflict, content }) => conflict && content?.sha256)),
  );

  // Someone else's edit of one file is no reason to hold up the removal of others.
  const unsent = writes.filter(({ conflict }) => conflict !== 'changed');
  const lost = new Set(writes.map(({ conflict, content }) => (conflict === 'changed' ? content?.sha256 : undefined)));
  const firstWrite = earliestOf(unsent);
  const firstFreeWrite = earliestOf(unsent.filter((write) => !blocked.has(write)));
  for (const removal of removals) {
    const isSourceOfLost =
      (removal.baseSha256 !== undefined && lost.has(removal.baseSha256)) ||
      catalog.files.get(destinationOf(catalog, removal.path))?.change?.conflict !== undefined;
    const waits = (inTheWay.has(removal) ? firstFreeWrite : firstWrite) < (horizons.get(removal) ?? 0);
    if (!removal.conflict && !isSourceOfLost && !waits) ready.push(removal);
  }

  const directories = log.filter(({ isDirectory }) => isDirectory);
  const busy = directories.length > 0 ? log.filter(({ content, conflict }) => !content || !conflict) : [];
  const occupied = new Set(busy.flatMap(({ folded }) => ancestorsOf(folded)));
  ready.push(...directories.filter(({ folded }) => !occupied.has(folded)));
  return ready.sort((a, b) => a.stamp - b.stamp);
}

/**
 * Of the writes that nothing is in the way of, those that wait for no other. `inConflict` has the hashes of the writes
 * that the origin did not take.
 */
function readyWrites(
  catalog: Catalog,
  writes: readonly Entry[],
  horizons: ReadonlyMap<Entry, number>,
  inConflict: ReadonlySet<string | undefined>,
): Entry[] {
  const plain = writes.filter(({ removedAt }) => removedAt === undefined);
  const firstPlain = earliestOf(plain);
  // These wait for each other only in the order of their removals. Two files that swap names would otherwise never go.
  const replacing = writes.filter(({ removedAt }) => removedAt !== undefined).sort((a, b) => endOf(a) - endOf(b));
  const free = new Map<string, Entry>();
  let firstReplacing = Infinity;
  for (const write of replacing) {
    const isSourceOfLost = write.baseSha256 !== undefined && inConflict.has(write.baseSha256);
    const waits = firstPlain <= (horizons.get(write) ?? 0) || (isSource(write) && firstReplacing <= endOf(write));
    if (!isSourceOfLost && !waits) free.set(write.path, write);
    firstReplacing = Math.min(firstReplacing, sinceOf(write));
  }
  const waiting = waitingForDestinations(catalog, new Set(free.keys()));
  return [...plain, ...[...free.values()].filter(({ path }) => !waiting.has(path))];
}

/**
 * A file that moved in several steps may have reached its last name after its own removal. If both names are among
 * `paths`, the old one waits for the new one. Names that wait for each other in a circle, as in a swap, go together.
 */
function waitingForDestinations(catalog: Catalog, paths: ReadonlySet<string>): Set<string> {
  const waiting = new Set<string>();
  const visited = new Set<string>();
  for (const first of paths) {
    const chain: string[] = [];
    let path = first;
    for (; paths.has(path) && !visited.has(path); path = destinationOf(catalog, path)) {
      visited.add(path);
      chain.push(path);
    }
    // The chain ends outside `paths`, in an earlier chain, or in a circle. A name that was not moved is a circle of one.
    const end = !paths.has(path) ? chain.length - 1 : chain.includes(path) ? chain.indexOf(path) : chain.length;
    for (const each of chain.slice(0, end)) waiting.add(each);
  }
  return waiting;
}

/** Whether a write destroys content that the log has moved or copied to another name. */
function isSource({ movedTo, wasCopied, content, baseSha256 }: Change): boolean {
  return movedTo !== undefined || (wasCopied === true && content?.sha256 !== baseSha256);
}

/** The place in the log of a removal, or of the removal that was folded into a write. */
function endOf({ removedAt, stamp }: Change): number {
  return removedAt ?? stamp;
}

/** Follows the moves that wait in the log from `path` to where its content is now. */
export function destinationOf(catalog: Catalog, path: string): string {
  let current = path;
  for (let stamp = 0; ; ) {
    const change = catalog.files.get(current)?.change;
    if (change?.movedTo === undefined || endOf(change) <= stamp) return current;
    [current, stamp] = [change.movedTo, endOf(change)];
  }
}

function entriesOf({ changed, files }: Catalog): Entry[] {
  return [...changed].flatMap((path) => {
    const change = files.get(path)?.change;
    return change ? { ...change, path, folded: foldPath(path) } : [];
  });
}

function earliestOf(writes: readonly Entry[]): number {
  return writes.reduce((earliest, write) => Math.min(earliest, sinceOf(write)), Infinity);
}

/**
 * For each removal, the place in the log before which all writes must have been sent. That may lie after the removal.
 * Suppose that a file moves from a to b, and then to c. The write of b is folded into its removal, so the removal of a
 * has to wait for what that of b waits for, which is the write of c.
 */
function horizonsOf(removals: readonly Entry[]): Map<Entry, number> {
  const runs: { end: number; readonly removals: Entry[] }[] = [];
  const startOf = (removal: Entry): number => Math.min(sinceOf(removal), endOf(removal));
  for (const removal of removals.toSorted((a, b) => startOf(a) - startOf(b))) {
    const run = runs.at(-1);
    if (!run || startOf(removal) > run.end) runs.push({ end: endOf(removal), removals: [removal] });
    else {
      run.end = Math.max(run.end, endOf(removal));
      run.removals.push(removal);
    }
  }
  return new Map(runs.flatMap((run) => run.removals.map((removal) => [removal, run.end] as const)));
}

/** Pairs each write with the earlier removals that may have to make way for it. */
function obstructionsOf(
  catalog: Catalog,
  writes: readonly Entry[],
  removals: readonly Entry[],
): { blocked: Set<Entry>; inTheWay: Set<Entry> } {
  const found = { blocked: new Set<Entry>(), inTheWay: new Set<Entry>() };
  const open = removals.filter(({ conflict }) => !conflict);
  if (open.length === 0 || writes.length === 0) return found;
  const obstruct = (removal: Entry, write: Entry, before = write.stamp): void => {
    if (write.conflict || removal.stamp > before) return;
    found.blocked.add(write);
    found.inTheWay.add(removal);
  };
  const [writesAt, removalsAt] = [byFolded(writes), byFolded(open)];
  for (const write of writes) {
    for (const above of ancestorsOf(write.folded))
      for (const each of removalsAt.get(above) ?? []) obstruct(each, write);
    // A name that was removed, and then written in another spelling. If it was moved there, it must outlast the write.
    for (const twin of removalsAt.get(write.folded) ?? []) {
      const isRespelled = twin.movedTo !== undefined && foldPath(destinationOf(catalog, twin.path)) === twin.folded;
      if (!isRespelled) obstruct(twin, write, sinceOf(write));
    }
  }
  for (const removal of open) {
    for (const above of ancestorsOf(removal.folded))
      for (const each of writesAt.get(above) ?? []) obstruct(removal, each);
  }
  return found;
}

function byFolded(entries: readonly Entry[]): Map<string, Entry[]> {
  const groups = new Map<string, Entry[]>();
  for (const entry of entries) groups.set(entry.folded, [...(groups.get(entry.folded) ?? []), entry]);
  return groups;
}

function ancestorsOf(path: string): string[] {
  const ancestors: string[] = [];
  for (let above = parentOf(path); above !== '/'; above = parentOf(above)) ancestors.push(above);
  return ancestors;
}
