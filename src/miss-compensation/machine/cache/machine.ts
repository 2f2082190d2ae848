import { CoveyError, reasonOf } from '../../../core/errors.js';
import type { CallId } from '../../../core/inputs.js';
import type { Machine } from '../../../core/machine.js';
import { kindOf, type PeerId } from '../../../core/peer.js';
import type { CachedFile, Conflict, OfflineCacheStats } from '../../api.js';
import type { Request, SessionMessage } from '../../messages.js';
import { commitImport, endExport, planExport, planImport } from './bundling.js';
import { CatalogStore } from './catalog-store.js';
import { ChangeLog } from './change-log.js';
import { Connectivity } from './connectivity.js';
import { Hoarding } from './hoarding.js';
import {
  type MissCompensationInput,
  type MissCompensationOutput,
  type MissCompensationSettings,
  type OfflineOperation,
  type Outcome,
  softTimeoutMs,
} from './inputs.js';
import { answer, lend } from './lending.js';
import { listDirectory } from './listing.js';
import { Latch } from './locks.js';
import { Neighbours } from './neighbours.js';
import type { Parts } from './parts.js';
import { readFile } from './reading.js';
import { Reintegration } from './reintegration.js';
import { type Job, type Procedure, Scheduler } from './scheduler.js';
import { UNHOARDED } from './space.js';

/**
 * An offline cache as a state machine. Give it `start` first. It asks for each piece of I/O by a `task` output, and
 * goes on when a `task-done` input brings the outcome.
 */
export class MissCompensation implements Machine<MissCompensationInput, MissCompensationOutput> {
  readonly #parts: Parts;
  readonly #log: ChangeLog;
  readonly #reintegration: Reintegration;
  readonly #hoarding: Hoarding;
  readonly #loaded: Latch;
  readonly #jobs = new Map<CallId, Job>();
  /** Reads that wait for a file's turn. None of them has begun, so one look at the file serves them all. */
  readonly #waitingReads = new Map<string, CallId[]>();

  constructor(settings: MissCompensationSettings) {
    const scheduler = new Scheduler();
    const catalogStore = new CatalogStore(scheduler, settings);
    this.#parts = {
      settings,
      scheduler,
      catalogStore,
      catalog: catalogStore.catalog,
      connectivity: new Connectivity(scheduler, settings, () => this.#catchUp()),
      neighbours: new Neighbours(scheduler, settings),
      onUnverified: () => this.#onUnverified(),
      counts: { localHits: 0, originFetches: 0, peerFetches: 0 },
    };
    this.#log = new ChangeLog(this.#parts);
    this.#reintegration = new Reintegration(this.#parts, this.#log);
    this.#hoarding = new Hoarding(this.#parts);
    this.#loaded = new Latch(scheduler);
  }

  get deadline(): number | undefined {
    return this.#parts.scheduler.deadline;
  }

  stats(): OfflineCacheStats {
    const { catalog, catalogStore, connectivity, neighbours, counts } = this.#parts;
    const conflicts = this.#log.conflicted().length;
    return {
      connected: connectivity.connected,
      members: neighbours.members.size,
      files: catalogStore.space.files,
      bytes: catalogStore.space.bytesFrom(UNHOARDED),
      unchecked: catalog.unchecked.size,
      changes: catalog.changed.size - conflicts,
      conflicts,
      ...counts,
    };
  }

  step(now: number, input: MissCompensationInput): readonly MissCompensationOutput[] {
    const { scheduler, neighbours } = this.#parts;
    scheduler.now = now;
    if (input.type === 'task-done') {
      scheduler.wallTime = input.wallTime;
      scheduler.onTaskDone(input.id, input.outcome);
    } else if (input.type === 'message') this.#onMessage(input.from, input.message);
    else if (input.type === 'tick') scheduler.onTick();
    else if (input.type === 'peer-up') neighbours.onPeerUp(input.peer);
    else if (input.type === 'peer-reset') neighbours.onPeerReset(input.peer, input.closed === true);
    else if (input.type === 'start') this.#onStart();
    else if (input.type === 'cancel') this.#onCancel(input.call);
    else if (input.type === 'read') this.#onRead(input.call, input.path);
    else this.#onCall(input.call, input);
    return scheduler.finishStep();
  }

  #onStart(): void {
    const { scheduler, catalogStore, neighbours } = this.#parts;
    neighbours.join();
    scheduler.spawn(catalogStore.load(), (outcome) => {
      this.#loaded.open(outcome);
      if (!('error' in outcome)) this.#catchUp();
    });
  }

  #catchUp(): void {
    this.#reintegration.sending.request();
    this.#hoarding.checking.request();
    this.#hoarding.walking.request();
  }

  /** No reconnection is to come if the origin is back already, or was never missed. */
  #onUnverified(): void {
    if (this.#parts.connectivity.connected) this.#hoarding.checking.request();
  }

  #onMessage(from: PeerId, message: SessionMessage): void {
    this.#parts.neighbours.onMessage(from, message);
    if ((message.type === 'ask' || message.type === 'fetch') && kindOf(from) === undefined) {
      this.#parts.scheduler.spawn(this.#serve(from, message));
    }
  }

  *#serve(to: PeerId, request: Request): Procedure {
    yield* this.#loaded.waitAtMost(this.#parts.settings.leaseMs);
    if (request.type === 'fetch') yield* lend(this.#parts, to, request);
    else this.#parts.scheduler.emit({ type: 'send', to, message: answer(this.#parts, request) });
  }

  #onCancel(call: CallId): void {
    const job = this.#jobs.get(call);
    if (job) job.cancelled = true;
  }

  #onRead(call: CallId, path: string): void {
    const waiting = this.#waitingReads.get(path);
    if (waiting) {
      waiting.push(call);
      return;
    }
    const calls = [call];
    this.#waitingReads.set(path, calls);
    this.#parts.scheduler.spawn(this.#read(path, calls), (outcome) => {
      this.#closeBatch(path, calls);
      calls.forEach((each, index) => {
        const shared = index > 0 && 'value' in outcome && outcome.value instanceof Uint8Array;
        this.#settle(each, shared ? { value: (outcome.value as Uint8Array).slice() } : outcome);
      });
    });
  }

  *#read(path: string, calls: CallId[]): Procedure<Uint8Array | undefined> {
    yield* this.#loaded.wait();
    return yield* this.#parts.catalogStore.fileLocks.take(path, this.#readLocked(path, calls));
  }

  *#readLocked(path: string, calls: CallId[]): Procedure<Uint8Array | undefined> {
    this.#closeBatch(path, calls);
    return yield* readFile(this.#parts, path);
  }

  #closeBatch(path: string, calls: CallId[]): void {
    if (this.#waitingReads.get(path) === calls) this.#waitingReads.delete(path);
  }

  #onCall(call: CallId, operation: OfflineOperation): void {
    const job = { cancelled: false };
    this.#jobs.set(call, job);
    // A read that is called after a change must not join one that is queued before it.
    if (operation.type === 'change' || operation.type === 'settle') this.#waitingReads.delete(operation.path);
    this.#parts.scheduler.spawn(this.#run(operation, job), (outcome) => {
      this.#jobs.delete(call);
      this.#settle(call, outcome);
    });
  }

  #settle(call: CallId, outcome: Outcome): void {
    const { scheduler } = this.#parts;
    scheduler.emit('error' in outcome ? { type: 'reject', call, ...outcome } : { type: 'resolve', call, ...outcome });
  }

  *#run(operation: OfflineOperation, job: Job): Procedure<unknown> {
    yield* this.#loaded.wait();
    switch (operation.type) {
      case 'list': {
        const children = yield* listDirectory(this.#parts, operation.path, operation.partial);
        this.#hoarding.afterListing(children.map(({ path }) => path));
        return children;
      }
      case 'change':
        return yield* this.#logAndSend(this.#log.append(operation.path, operation.written, job));
      case 'settle':
        return yield* this.#logAndSend(this.#log.resolveConflict(operation.path, operation.keep));
      case 'reintegrate':
        return yield* this.#reintegrate();
      case 'conflicts':
        return yield* this.#log.conflicts();
      case 'hoard':
        return yield* this.#hoarding.hoard(operation.path, operation.priority, job);
      case 'unhoard':
        return yield* this.#hoarding.unhoard(operation.path);
      case 'plan-export':
        return yield* planExport(this.#parts, operation.bundle, operation.paths, job);
      case 'end-export':
        return yield* endExport(this.#parts, operation);
      case 'plan-import':
        return planImport(this.#parts, operation.entries);
      case 'commit-import':
        return yield* commitImport(this.#parts, operation.entries, operation.staged);
      default:
        return this.#inspect(operation.path);
    }
  }

  /** A change is safe once it is logged. The short wait lets a connected caller find it at the origin as well. */
  *#logAndSend(logging: Procedure): Procedure {
    yield* logging;
    if (!this.#parts.connectivity.connected) return;
    yield* this.#reintegration.sending.request().waitAtMost(softTimeoutMs(this.#parts.settings));
  }

  *#reintegrate(): Procedure<Conflict[]> {
    const { connectivity, catalog, settings } = this.#parts;
    const before = catalog.nextStamp();
    yield* connectivity.insist();
    yield* this.#reintegration.sending.request().wait();
    const left = this.#log.pending().filter((path) => (catalog.files.get(path)?.change?.stamp ?? 0) < before).length;
    if (left > 0) {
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
