import type { Cancel } from '../../../core/adapters.js';
import { hasCode } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import { answerOf } from '../../../core/origins.js';
import { MAX_WHOLE_FILE_BYTES } from '../../limits.js';
import type { Change, ConflictReason, Fact, OfflineBlob, OfflineFileRecord } from '../../records.js';
import { type ChangeLog, digestOf } from './change-log.js';
import { download, downloadToStore } from './fetching.js';
import { CoalescedTask } from './locks.js';
import type { Parts } from './parts.js';
import type { Procedure } from './scheduler.js';

/** A change on its way to the origin. */
interface Sending {
  /** The change as it was before this sending began. */
  readonly change: Change;
  /** Undefined for a removal, or if the store has damaged the content. */
  readonly data: Uint8Array | undefined;
  /** The call that made the change, if it is still waiting and no other call is. */
  readonly call: CallId | undefined;
}

/** What became of a change that was sent. `fact` is what the origin then had. */
type Verdict =
  | { readonly is: 'applied'; readonly fact: Fact }
  /** The origin has an earlier change of this cache's, whose answer was lost. */
  | { readonly is: 'behind'; readonly fact: Fact; readonly digest: string }
  | { readonly is: 'conflict'; readonly reason: ConflictReason; readonly fact?: Fact; readonly copy?: OfflineBlob };

/**
 * Replays the log at the origin, oldest change first.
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
  #cancelRetry: Cancel | undefined;

  constructor(parts: Parts, log: ChangeLog) {
    this.#parts = parts;
    this.#log = log;
    this.sending = new CoalescedTask(parts.scheduler, () => this.#sendAll());
  }

  *#sendAll(): Procedure {
    const { connectivity, scheduler, settings } = this.#parts;
    if (!settings.writable || !connectivity.connected) return;
    this.#cancelRetry?.();
    for (const path of this.#log.pending()) {
      try {
        while ((yield* connectivity.attempt(this.#send(path)))?.value === 'behind');
      } catch (error) {
        scheduler.report({ error });
      }
    }
    if (this.#log.pending().length === 0) return;
    this.#cancelRetry = scheduler.after(settings.leaseMs, () => this.sending.request());
  }

  /**
   * Sends one change. The file's lock is not held while the origin works, so a slow link holds up neither reads nor
   * further writes.
   */
  *#send(path: string): Procedure<Verdict['is'] | undefined> {
    const { catalogStore, catalog, scheduler } = this.#parts;
    const locks = catalogStore.fileLocks;
    // If the origin is already unreachable and the cache has not noticed, the write would fail after the file was
    // marked as sent, and become a conflict for no reason. A probe finds that out first.
    if (this.#mayGoOnlyOnce(catalog.files.get(path)?.change)) yield* scheduler.perform({ kind: 'probe' });
    const sending = yield* locks.take(path, this.#take(path));
    return sending && (yield* scheduler.serving(sending.call, this.#deliver(path, sending)));
  }

  /** Takes a snapshot of the change, which stays in the log. Undefined if there is none to send any more. */
  *#take(path: string): Procedure<Sending | undefined> {
    const { catalog, scheduler } = this.#parts;
    const record = catalog.files.get(path);
    const change = record?.change;
    if (!change || change.conflict) return undefined;
    const call = this.#log.startSending(path);
    return { change, call, data: yield* scheduler.serving(call, this.#prepare(record, change)) };
  }

  /** Reads the change's content. A new file that may be sent only once is first marked as sent, in case of a crash. */
  *#prepare(record: OfflineFileRecord, change: Change): Procedure<Uint8Array | undefined> {
    const { scheduler, catalogStore } = this.#parts;
    const data = change.content && (yield* scheduler.perform({ kind: 'read-blob', content: change.content }));
    if (data && this.#mayGoOnlyOnce(change) && !change.sentAsNew) {
      yield* catalogStore.commit({ ...record, change: { ...change, sentAsNew: true } });
    }
    return data;
  }

  *#deliver(path: string, { change, data }: Sending): Procedure<Verdict['is']> {
    const verdict: Verdict =
      change.content && !data ? { is: 'conflict', reason: 'damaged' } : yield* this.#apply(path, change, data);
    yield* this.#parts.catalogStore.fileLocks.take(path, this.#record(path, change, verdict));
    return verdict.is;
  }

  #mayGoOnlyOnce(change: Change | undefined): boolean {
    const isNewFile = change?.content !== undefined && change.base === undefined;
    return isNewFile && this.#parts.settings.newFileInDoubt === 'conflict';
  }

  #hasGoneOnce(change: Change): boolean {
    return this.#mayGoOnlyOnce(change) && change.sentAsNew === true;
  }

  *#apply(path: string, change: Change, data: Uint8Array | undefined): Procedure<Verdict> {
    const { scheduler, catalogStore } = this.#parts;
    try {
      if (data && !this.#hasGoneOnce(change)) {
        const info = yield* scheduler.perform({ kind: 'write', path, data, ifVersion: change.base ?? null });
        return { is: 'applied', fact: catalogStore.factFrom({ ...info, size: data.length }) };
      }
      if (change.base !== undefined) {
        yield* scheduler.perform({ kind: 'remove', path, ifVersion: change.base });
        return { is: 'applied', fact: catalogStore.factFrom(undefined) };
      }
    } catch (error) {
      if (!answerOf(error)) throw error;
    }
    try {
      return yield* this.#investigate(path, change);
    } catch (error) {
      if (hasCode(error, 'FORBIDDEN')) return { is: 'conflict', reason: 'refused' };
      throw error;
    }
  }

  /**
   * Finds out why the origin did not take a change, by hashing the file that it has. That is this very change, an
   * earlier one of this cache's whose answer was lost, or someone else's work, which is kept for the conflict.
   */
  *#investigate(path: string, change: Change): Procedure<Verdict> {
    const { fact, sha256, copy } = yield* this.#fetchTheirs(path);
    const digest = digestOf({ sha256 });
    const moved = fact.file?.version !== change.base;
    const applied = digest === digestOf(change.content);
    if (!applied && !(moved && change.inDoubt.includes(digest))) {
      const reason = moved ? 'changed' : this.#hasGoneOnce(change) ? 'in-doubt' : 'refused';
      return { is: 'conflict', reason, fact, copy };
    }
    if (copy) yield* this.#parts.catalogStore.abandon(copy.blob);
    return applied ? { is: 'applied', fact } : { is: 'behind', fact, digest };
  }

  *#fetchTheirs(path: string): Procedure<{ fact: Fact; sha256?: string; copy?: OfflineBlob }> {
    const { scheduler, catalogStore } = this.#parts;
    const info = yield* scheduler.perform({ kind: 'stat', path });
    if (info?.kind !== 'file') return { fact: catalogStore.factFrom(undefined) };
    // This cache cannot write a file that large, so it is someone else's and need not be downloaded to tell.
    if (info.size > MAX_WHOLE_FILE_BYTES) return { fact: catalogStore.factFrom(info), sha256: 'unread' };
    const stored = yield* downloadToStore(this.#parts, path, info.size, catalogStore.space.rankOf(path));
    return stored ?? (yield* download(this.#parts, path, 'nowhere'));
  }

  /**
   * Stores the verdict on the change `sent`. If the application has written the file again meanwhile, the later change
   * stays in the log: it inherits the conflict, or is rebased on the version that the origin now has.
   */
  *#record(path: string, sent: Change, verdict: Verdict): Procedure {
    const { catalog, catalogStore, scheduler } = this.#parts;
    const record = catalog.files.get(path);
    const change = record?.change;
    if (!change) return;
    const folded = change.stamp !== sent.stamp;
    if (verdict.is === 'conflict') {
      const { reason, fact = record.fact, copy } = verdict;
      if (folded && reason === 'damaged') return;
      yield* catalogStore.commit({ path, fact, copy, change: { ...change, conflict: reason } });
      scheduler.emit({ type: 'conflict', path, reason });
      return;
    }
    const { fact } = verdict;
    const base = fact.file?.version;
    if (verdict.is === 'applied' && !folded) {
      yield* catalogStore.commit({ path, fact, copy: change.content });
      catalogStore.seen.set(path, base ?? null);
    } else {
      const inDoubt = verdict.is === 'behind' ? change.inDoubt.filter((digest) => digest !== verdict.digest) : [];
      yield* catalogStore.commit({ path, fact, change: { ...change, base, inDoubt, sentAsNew: undefined } });
    }
  }
}
