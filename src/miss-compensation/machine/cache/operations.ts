import { assertNever } from '../../../core/assert.js';
import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { FileInfo } from '../../../core/storage.js';
import { commitImport, endExport, planExport, planImport } from './bundling.js';
import type { Author, ChangeLog } from './change-log.js';
import type { Hoarding } from './hoarding.js';
import type { OfflineOperation } from './inputs.js';
import { listDirectory, statPath } from './listing.js';
import { sendable } from './log-order.js';
import { removeTree, rename } from './moving.js';
import type { MissCompensationResults } from './outputs.js';
import type { Parts } from './parts.js';
import { ReadBatches } from './read-batches.js';
import type { Reintegration } from './reintegration.js';
import type { CachedFile, Conflict } from './reports.js';
import type { Job, Procedure } from './scheduler.js';
import { softTimeoutMs } from './settings.js';

/** Runs each of the application's calls as a procedure, and settles the call with that procedure's outcome. */
export class Operations {
  readonly #parts: Parts;
  readonly #log: ChangeLog;
  readonly #reintegration: Reintegration;
  readonly #hoarding: Hoarding;
  readonly #reads: ReadBatches;
  readonly #jobs = new Map<CallId, Job>();

  constructor(parts: Parts, log: ChangeLog, reintegration: Reintegration, hoarding: Hoarding) {
    this.#parts = parts;
    this.#log = log;
    this.#reintegration = reintegration;
    this.#hoarding = hoarding;
    this.#reads = new ReadBatches(parts);
  }

  start(input: OfflineOperation & { readonly call: CallId }): void {
    const parts = this.#parts;
    const { call } = input;
    switch (input.type) {
      case 'read':
        this.#reads.add(call, input.path);
        break;
      case 'inspect':
        this.#query(call, input.type, () => this.#inspect(input.path));
        break;
      case 'list':
        this.#run(call, input.type, () => this.#list(input.path, input.partial));
        break;
      case 'stat':
        this.#run(call, input.type, () => this.#stat(input.path));
        break;
      case 'change':
        this.#change(call, input.type, [input.path], (author) => this.#log.append(input.path, input.written, author));
        break;
      case 'rename':
        this.#change(call, input.type, [input.from, input.to], (author) =>
          rename(parts, this.#log, input.from, input.to, { ...author, send: () => this.#send() }),
        );
        break;
      case 'remove-tree':
        this.#change(call, input.type, [input.path], (author) => removeTree(parts, this.#log, input.path, author));
        break;
      case 'settle':
        this.#change(call, input.type, [input.path], () => this.#log.resolveConflict(input.path, input.keep, call));
        break;
      case 'flush':
        this.#run(call, input.type, () => this.#reintegration.flush());
        break;
      case 'reintegrate':
        this.#run(call, input.type, () => this.#reintegrate());
        break;
      case 'conflicts':
        this.#run(call, input.type, () => this.#log.conflicts());
        break;
      case 'hoard':
        this.#run(call, input.type, (job) => this.#hoarding.hoard(input.path, input.priority, job));
        break;
      case 'unhoard':
        this.#run(call, input.type, () => this.#hoarding.unhoard(input.path));
        break;
      case 'plan-export':
        this.#run(call, input.type, (job) => planExport(parts, input.bundle, input.paths, job));
        break;
      case 'end-export':
        this.#run(call, input.type, () => endExport(parts, input));
        break;
      case 'plan-import':
        this.#query(call, input.type, () => planImport(parts, input.entries));
        break;
      case 'commit-import':
        this.#run(call, input.type, () => commitImport(parts, input.entries, input.staged));
        break;
      default:
        assertNever(input, 'input of MissCompensation');
    }
  }

  /** A walk stops at its next file, and a change that is not being stored yet is dropped. Other work runs to its end. */
  cancel(call: CallId): void {
    const job = this.#jobs.get(call);
    if (job) job.cancelled = true;
  }

  #run<Type extends keyof MissCompensationResults>(
    call: CallId,
    type: Type,
    work: (job: Job) => Procedure<MissCompensationResults[Type]>,
  ): void {
    const job = { cancelled: false };
    this.#jobs.set(call, job);
    this.#answer(call, type, this.#onceLoaded(work, job));
  }

  /** Like `#run`, for work that needs no I/O. */
  #query<Type extends keyof MissCompensationResults>(
    call: CallId,
    type: Type,
    work: () => MissCompensationResults[Type],
  ): void {
    this.#answer(call, type, this.#computeOnceLoaded(work));
  }

  #change(
    call: CallId,
    type: 'change' | 'settle' | 'rename' | 'remove-tree',
    paths: readonly string[],
    logging: (author: Author) => Procedure,
  ): void {
    for (const path of paths) this.#reads.close(path);
    this.#run(call, type, (job) => this.#logAndSend(call, logging({ call, job })));
  }

  #answer<Type extends keyof MissCompensationResults>(
    call: CallId,
    type: Type,
    procedure: Procedure<MissCompensationResults[Type]>,
  ): void {
    const { scheduler } = this.#parts;
    scheduler.spawn(scheduler.serving(call, procedure), (outcome) => {
      this.#jobs.delete(call);
      if ('error' in outcome) scheduler.reject(call, outcome.error);
      else scheduler.resolve(call, type, outcome.value);
    });
  }

  *#onceLoaded<T>(work: (job: Job) => Procedure<T>, job: Job): Procedure<T> {
    yield* this.#parts.loaded.wait();
    return yield* work(job);
  }

  *#computeOnceLoaded<T>(work: () => T): Procedure<T> {
    yield* this.#parts.loaded.wait();
    return work();
  }

  *#list(path: string, partial: boolean): Procedure<FileInfo[]> {
    const children = yield* listDirectory(this.#parts, path, partial);
    this.#hoarding.afterListing(children.map((child) => child.path));
    return children;
  }

  *#stat(path: string): Procedure<FileInfo | undefined> {
    const hadCopy = this.#parts.catalog.files.get(path)?.copy !== undefined;
    const info = yield* statPath(this.#parts, path);
    if (hadCopy) this.#hoarding.afterStat(path);
    return info;
  }

  *#logAndSend(call: CallId, logging: Procedure): Procedure<undefined> {
    try {
      yield* logging;
      yield* this.#send();
    } catch (error) {
      // A call that changes several files may have logged some.
      if (this.#log.unsent.size > 0) this.#reintegration.sending.request();
      throw error;
    } finally {
      this.#log.forgetAuthor(call);
    }
  }

  /** A change is safe once it is logged. The short wait lets a connected caller find it at the origin as well. */
  *#send(): Procedure {
    const { connectivity, settings } = this.#parts;
    if (connectivity.connected) yield* this.#reintegration.sending.request().waitAtMost(softTimeoutMs(settings));
  }

  *#reintegrate(): Procedure<Conflict[]> {
    const { connectivity, catalog, settings } = this.#parts;
    // Changes that are logged after this call began do not make it fail.
    const before = catalog.nextStamp();
    yield* connectivity.probeAndWait();
    yield* this.#reintegration.sending.request().wait();
    // A change that only waits for a conflict to be resolved has not failed.
    if (sendable(catalog).some((change) => change.stamp < before)) {
      const waiting = [...catalog.changed].map((path) => catalog.files.get(path)?.change);
      const left = waiting.filter((change) => change && !change.conflict && change.stamp < before).length;
      const cause = settings.writable ? connectivity.lastFailure : new Error('the origin is read-only.');
      const text = `${left} of the logged changes could not be sent. They are kept, and sent when that is possible.`;
      const why = cause ? ` The last failure: ${reasonOf(cause)}` : '';
      throw new CoveyError(settings.writable ? 'UNAVAILABLE' : 'FORBIDDEN', text + why, { cause });
    }
    yield* this.#hoarding.checking.request().wait();
    return yield* this.#log.conflicts();
  }

  #inspect(path: string): CachedFile | undefined {
    const { catalog } = this.#parts;
    const change = catalog.files.get(path)?.change;
    if (change) return { state: change.conflict ? 'conflict' : 'changed', version: change.base };
    const held = catalog.cleanCopy(path);
    return held && { state: catalog.unchecked.has(path) ? 'unchecked' : 'clean', version: held.file.version };
  }
}
