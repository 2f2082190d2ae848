import type { Cancel } from '../../../core/adapters.js';
import type { CallId } from '../../../core/inputs.js';
import { FILES_AT_ONCE, MAX_SENDING_BYTES, SLOWEST_BYTES_PER_MS } from '../../limits.js';
import type { Change } from '../../records.js';
import { type ChangeLog, digestOf } from './change-log.js';
import { deliver, mayGoOnlyOnce, type Sending, type Verdict } from './delivery.js';
import { Budget, CoalescedTask } from './locks.js';
import { type Entry, sendable } from './log-order.js';
import type { Parts } from './parts.js';
import { readLogged } from './reading.js';
import type { Procedure } from './scheduler.js';
import { renew } from './walking.js';

/** How often a change is sent in one round, while the origin's file keeps getting new versions of known content. */
const MAX_TRIES = 20;

interface Taken extends Sending {
  /** The call that made the change, if it is still waiting and no other call is. */
  readonly call: CallId | undefined;
  /** The place in the log at which the change was taken. Whatever is folded into it later lies after this. */
  readonly takenAt: number;
}

/**
 * Replays the log at the origin, in the order that `sendable` allows.
 *
 * Each change is conditional on its base version, so it cannot take effect twice, and it stays in the log until its
 * outcome is in the store, so it cannot be lost. After a crash or a lost answer it is sent again and refused, and the
 * origin's content then tells this cache's own work from someone else's.
 *
 * Only a new file has no version to guard it: once someone removes it, its condition holds again. That is what
 * `newFileInDoubt` is for.
 */
export class Reintegration {
  readonly sending: CoalescedTask;
  readonly #parts: Parts;
  readonly #log: ChangeLog;
  readonly #memory = new Budget(MAX_SENDING_BYTES);
  #verdicts = 0;
  #cancelRetry: Cancel | undefined;

  constructor(parts: Parts, log: ChangeLog) {
    this.#parts = parts;
    this.#log = log;
    this.sending = new CoalescedTask(parts.scheduler, () => this.#sendAll());
  }

  /** Tries each change once more, and gives up when the origin has settled none for as long as one may take. */
  *flush(): Procedure<undefined> {
    const { catalog, connectivity, settings } = this.#parts;
    if (!settings.writable || sendable(catalog).length === 0 || !(yield* connectivity.probeBriefly())) return;
    const round = this.sending.request();
    for (let verdicts = -1; !round.isOpen && verdicts < this.#verdicts; ) {
      verdicts = this.#verdicts;
      yield* round.waitAtMost(settings.timeoutMs);
      if (verdicts === this.#verdicts) yield* round.waitAtMost(this.#memory.used / SLOWEST_BYTES_PER_MS);
    }
  }

  /** One round, in which each change that is in the log now is tried once, unless what it waits for fails. */
  *#sendAll(): Procedure {
    const { catalog, connectivity, scheduler, settings, tree } = this.#parts;
    if (!settings.writable || !connectivity.connected) return;
    this.#cancelRetry?.();
    const untried = new Set(catalog.changed);
    for (let batch = this.#batchFrom(untried); batch.length > 0; batch = this.#batchFrom(untried)) {
      // New files are not to litter the mount point of a share that is not mounted.
      const hasNewFiles = batch.some(({ content, base }) => content && base === undefined);
      if (hasNewFiles && !(yield* connectivity.attempt(tree.confirm()))) break;
      yield* scheduler.forEach(batch, FILES_AT_ONCE, (entry) =>
        scheduler.tolerate(this.#memory.take(entry.content?.size ?? 0, this.#sendUntilSettled(entry))),
      );
    }
    if (sendable(catalog).length === 0) return;
    this.#cancelRetry = scheduler.after(settings.leaseMs, () => this.sending.request());
  }

  /** Takes from `untried` the changes that may go now. Of names that may be one file, only the oldest does. */
  #batchFrom(untried: Set<string>): Entry[] {
    const { catalog, connectivity } = this.#parts;
    const batch = new Map<string, Entry>();
    for (const entry of connectivity.connected ? sendable(catalog) : []) {
      if (!batch.has(entry.folded) && untried.delete(entry.path)) batch.set(entry.folded, entry);
    }
    return [...batch.values()];
  }

  *#sendUntilSettled(entry: Entry): Procedure {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      if ((yield* this.#parts.connectivity.attempt(this.#send(entry)))?.value !== 'behind') return;
    }
  }

  /**
   * Sends one change. The file's lock is not held while the origin works, so a slow link holds up neither reads nor
   * further writes.
   */
  *#send(entry: Entry): Procedure<Verdict['is'] | undefined> {
    const { catalogStore, catalog, scheduler } = this.#parts;
    // If the origin is already unreachable and the cache has not noticed, the write would fail after the file was
    // marked as sent, and become a conflict for no reason. A probe finds that out first.
    if (mayGoOnlyOnce(this.#parts, catalog.files.get(entry.path)?.change)) yield* scheduler.perform({ kind: 'probe' });
    const taken = yield* catalogStore.fileLocks.take(entry.path, this.#take(entry));
    return taken && (yield* scheduler.serving(taken.call, this.#deliver(taken)));
  }

  /** Takes a snapshot of the change, which stays in the log. Undefined if it may not be sent any more. */
  *#take({ path, stamp, content, removedAt }: Entry): Procedure<Taken | undefined> {
    const { catalog, scheduler } = this.#parts;
    const change = catalog.files.get(path)?.change;
    if (!change || change.conflict) return undefined;
    // A write that has since become a removal, or the reverse, has other changes to wait for. The next round sees to it.
    if (change.stamp !== stamp && !(change.content && content && change.removedAt === removedAt)) return undefined;
    const isFirst = this.#log.unsent.has(path) && change.inDoubt.length === 0;
    const call = this.#log.startSending(path);
    const data = yield* scheduler.serving(call, this.#prepare(path, change));
    return { path, change, data, isFirst, call, takenAt: catalog.nextStamp() };
  }

  /** Reads the change's content. A new file that may be sent only once is first marked as sent, in case of a crash. */
  *#prepare(path: string, change: Change): Procedure<Uint8Array | undefined> {
    const { catalog, catalogStore } = this.#parts;
    const data = change.content && (yield* readLogged(this.#parts, path, change.content));
    if (data && mayGoOnlyOnce(this.#parts, change) && !change.sentAsNew) {
      yield* catalogStore.commit({ ...catalog.files.get(path), path, change: { ...change, sentAsNew: true } });
    }
    return data;
  }

  *#deliver(taken: Taken): Procedure<Verdict['is']> {
    const { catalog, catalogStore, scheduler, tree } = this.#parts;
    const { path, change } = taken;
    const verdict = yield* deliver(this.#parts, this.#log, taken);
    if (verdict.is === 'applied' && change.content && verdict.fact.file)
      this.#log.noteWritten(path, verdict.fact.file.version);
    yield* catalogStore.fileLocks.take(path, this.#record(taken, verdict));
    tree.removing.delete(path);
    this.#verdicts++;
    // If the origin folds names, this has changed the file under its other spellings too.
    for (const twin of verdict.is === 'applied' ? catalog.twinsOf(path) : []) {
      if (!catalog.changed.has(twin) && catalog.fileAt(twin, 'clean')) scheduler.spawn(renew(this.#parts, twin));
    }
    return verdict.is;
  }

  /**
   * Stores the verdict on a change. If the application has written the file again meanwhile, the later change stays in
   * the log: it inherits the conflict, or is rebased on the version that the origin now has.
   */
  *#record({ path, change: sent, takenAt }: Taken, verdict: Verdict): Procedure {
    const { catalog, catalogStore, scheduler } = this.#parts;
    const record = catalog.files.get(path);
    const change = record?.change;
    const folded = change?.stamp !== sent.stamp;
    if (!change || (folded && verdict.is === 'conflict' && verdict.reason === 'damaged')) {
      if (verdict.copy) yield* catalogStore.abandon(verdict.copy.blob);
    } else if (verdict.is === 'conflict') {
      const { reason, fact = record.fact, copy } = verdict;
      yield* catalogStore.commit({ path, fact, copy, change: { ...change, conflict: reason } });
      scheduler.emit({ type: 'conflict', path, reason });
    } else if (verdict.is === 'applied' && !folded) {
      yield* catalogStore.commit({ path, fact: verdict.fact, copy: change.content });
      catalogStore.seen.set(path, {
        base: verdict.fact.file?.version,
        baseSha256: verdict.sha256,
        stamp: catalog.nextStamp(),
      });
    } else {
      const isApplied = verdict.is === 'applied';
      const isRemovalOver = isApplied && change.content && change.removedAt === sent.removedAt;
      const rebased = {
        base: verdict.fact.file?.version,
        baseSha256: verdict.sha256,
        inDoubt: isApplied ? [] : change.inDoubt.filter((digest) => digest !== digestOf(verdict)),
        // Removals that waited for the write that is now applied need not wait for later ones, which may never end.
        since: isApplied && change.since !== undefined ? takenAt : change.since,
        removedAt: isApplied && change.removedAt === sent.removedAt ? undefined : change.removedAt,
        movedTo: isRemovalOver ? undefined : change.movedTo,
        wasCopied: isRemovalOver ? undefined : change.wasCopied,
        sentAsNew: undefined,
      };
      yield* catalogStore.commit({ path, fact: verdict.fact, change: { ...change, ...rebased } });
    }
  }
}
