import { InvariantCheck } from '../../../core/assert.js';
import { foldPath } from '../../../core/paths.js';
import { blobsOf, KEYS } from '../../records.js';
import type { ChangeLog } from './change-log.js';
import type { Parts } from './parts.js';

/** Checks the rules that an offline cache keeps between any two steps. Returns how many conditions it checked. */
export function checkCache(parts: Parts, log: ChangeLog): number {
  const { catalog, catalogStore, connectivity, neighbours } = parts;
  const check = new InvariantCheck('MissCompensation');
  checkTasks(check, parts, checkRecords(check, parts));
  for (const path of log.unsent) {
    // The set is brought up to date at the end of the procedure that holds the file's lock.
    const logged = catalog.changed.has(path) || catalogStore.fileLocks.isBusy(path);
    check.that(logged, 'a change that counts as unsent is in the log', path);
  }
  catalog.checkInvariants(check);
  catalogStore.space.checkInvariants(check, catalog.files);
  connectivity.checkInvariants(check);
  neighbours.checkInvariants(check);
  return check.count;
}

/** Returns the blobs that the records name. */
function checkRecords(check: InvariantCheck, { catalog, catalogStore }: Parts): Set<string> {
  const named = new Set<string>();
  for (const [path, record] of catalog.files) {
    const { fact, copy, change, unchecked } = record;
    check.that(!copy || copy.size === fact?.file?.size, 'a copy is the whole of a known version', path);
    check.that(!unchecked || !change, 'content from a member or a bundle is never logged as a change', path);
    check.that(!unchecked || fact?.file !== undefined, 'only the origin can say that there is no file', path);
    check.that(
      !copy || unchecked === true || fact?.fromOrigin === true,
      'a copy that the origin has not confirmed is marked unchecked',
      path,
    );
    check.that(
      !copy || !change || change.conflict !== undefined,
      'a changed file keeps a copy only in a conflict',
      path,
    );
    for (const blob of blobsOf(record)) {
      check.that(!named.has(blob), 'a blob belongs to one record', blob);
      check.that(!catalogStore.space.isClaimed(blob), 'a blob that a record names is not also claimed', blob);
      named.add(blob);
    }
  }
  return named;
}

function checkTasks(check: InvariantCheck, { catalog, catalogStore, scheduler }: Parts, named: Set<string>): void {
  const sending = new Set<string>();
  for (const task of scheduler.unansweredTasks) {
    if (task.kind === 'write' || (task.kind === 'remove' && !task.isDirectory)) {
      const change = catalog.files.get(task.path)?.change;
      check.that(change !== undefined, 'a change stays in the log while the origin works on it', task.path);
      check.that(!change?.conflict, 'a change in conflict is not sent', task.path);
      check.that(task.ifVersion === (change?.base ?? null), 'a change is conditional on its base version', task.path);
      check.that(!sending.has(foldPath(task.path)), 'names that may be one file are sent one at a time', task.path);
      sending.add(foldPath(task.path));
    } else if ((task.kind === 'save' || task.kind === 'erase') && task.key.startsWith(KEYS.blob)) {
      const blob = task.key.slice(KEYS.blob.length);
      check.that(!named.has(blob), 'a blob is neither written nor deleted while a record names it', blob);
      check.that(!catalogStore.blobs.isPinned(blob), 'a blob is left alone while an export needs it', blob);
    }
  }
}
